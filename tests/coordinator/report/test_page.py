import re
from datetime import datetime

import numpy as np
import pytest

from bitcharge.coordinator.report import Bars, Chart, Fact, Series, Table, Text, render_page
from bitcharge.coordinator.report.axes import time_axis
from bitcharge.coordinator.report.chart import draw


def test_users_text_stays_text_everywhere():
    text = '"><script>'
    blocks = [
        Text(text, [text]),
        Table(text, [text], [[text]], text, prose=True),
        Bars(text, [(text, 1.0, text)], text),
        Chart(text, text, text, [Series(text, [0, 1], [0, 1])], text),
    ]
    page = render_page(text, text, [Fact(text, text, text)], blocks)
    assert "<script" not in page
    assert "&lt;script&gt;" in page


def test_a_million_points_make_a_small_page_that_keeps_their_one_peak():
    load = np.random.default_rng(0).random(1_000_000)
    load[123_457] = 10
    chart = Chart("", "", "", [Series("load", np.arange(len(load)), load)], y_to=10)
    heights = [int(number) for number in re.findall(r"\d+ (\d+)", draw(chart).marks[0].path)]
    assert heights.count(0) == 1
    assert len(render_page("", "", [], [chart])) < 30_000


@pytest.mark.parametrize("log_y", [False, True])
@pytest.mark.parametrize("y", [[], [0], [3, 3], [np.nan] * 2, [-1, -2], [1e-300, np.inf]])
def test_a_series_with_nothing_to_show_still_gets_axes(y, log_y):
    drawing = draw(Chart("", "", "", [Series("", range(len(y)), y, "area")], log_y=log_y))
    assert drawing.x_ticks and drawing.y_ticks
    assert all(0 <= percent <= 100 for percent, _ in drawing.x_ticks + drawing.y_ticks)


def test_time_ticks_fall_on_round_hours_and_name_the_day_at_midnight():
    axis = time_axis(0, 24, datetime(2024, 2, 28, 7, 30))
    assert axis.ticks == [(4.5, "12:00"), (10.5, "18:00"), (16.5, "29 Feb"), (22.5, "06:00")]
