"""What the page, the metrics and the health check say, with the time passed in."""

import json
import math
import re

import pytest

from bitcharge.station.protocol.reserves import ReservedFor
from bitcharge.station.protocol.status import GridStatus, LimitStatus, Phase
from bitcharge.station.web import chart, page
from bitcharge.station.web.board import Board
from bitcharge.station.web.history import POINTS, PowerHistory
from bitcharge.station.web.snapshot import STALE_AFTER_S, Snapshot
from bitcharge.station.web.wording import WORDS, Wording
from tests.station.web.client import parse_metrics, status

ENGLISH = Wording("en")


def board_with(**changes):
    board = Board()
    board.record(Snapshot.decode(Snapshot(status(**changes), 100.0).encode()))
    return board


def history_of(span_s, statuses):
    history = PowerHistory(span_s)
    for time_s, each in statuses:
        history.record(Snapshot(each, time_s))
    return list(history.points)


def corners(path):
    return [(float(x), float(y)) for x, y in re.findall(r"([\d.]+) ([\d.]+)", path)]


def test_metrics_carry_the_totals():
    values = parse_metrics(board_with(faults=("a", "b")).answer("/metrics", 100).body)
    expected = {
        "capacity_watts": 50_000,
        "granted_watts": 49_500,
        "draw_watts": 41_000,
        "gamma": 0.25,
        "evs": 7,
        "lost_evs": 0,
        "faults": 2,
        "healthy": 1,
        "phase=settled": 1,
        "phase=searching": 0,
        "rounds_total": 1234,
        "incomplete_rounds_total": 5,
        "rejected_messages_total": 3,
    }
    assert {name: values[name] for name in expected} == expected


def test_an_unknown_total_is_never_shown_as_zero():
    board = board_with(phase=Phase.EQUAL_SHARES, granted_w=None, draw_w=None)
    assert "granted_watts" not in parse_metrics(board.answer("/metrics", 100).body)
    html = board.answer("/", 100).body
    assert '<dd id="granted">unknown' in html
    assert '<path class="granted" d=""' in html


def test_everything_says_so_when_the_round_loop_stops():
    board, late_s = board_with(), 100 + STALE_AFTER_S + 0.1
    assert board.answer("/healthz", 100 + STALE_AFTER_S).code == 200
    assert board.answer("/healthz", late_s).code == 503
    assert parse_metrics(board.answer("/metrics", late_s).body)["healthy"] == 0
    assert "Stuck" in board.answer("/", late_s).body
    board.record(Snapshot(status(), late_s))
    assert board.answer("/healthz", late_s).code == 200


def test_a_station_is_unhealthy_before_its_first_status_but_not_for_a_fault():
    assert Board().answer("/healthz", 0).code == 503
    assert "Starting" in Board().answer("/", 0).body
    assert board_with(faults=("the meter is silent",)).answer("/healthz", 100).code == 200


@pytest.mark.parametrize("phase", Phase)
def test_every_phase_is_named_even_with_no_capacity(phase):
    board = board_with(phase=phase, capacity_w=0, granted_w=0, draw_w=0, gamma=math.exp(12))
    assert f">{ENGLISH(phase)}</strong>" in board.answer("/", 100).body


def test_shares_that_wait_for_slow_cars_are_not_called_settled():
    assert ">Adjusting</strong>" in board_with(following=True).answer("/", 100).body


def test_a_fault_stays_text():
    html = board_with(faults=("<b>limit.csv</b>\nline 2",)).answer("/", 100).body
    assert "&lt;b&gt;limit.csv" in html
    assert "<b>" not in html


def test_a_hint_is_shown_as_text_and_is_no_fault():
    board = board_with(hints=("<main> L1 shows export",))
    assert "&lt;main&gt; L1 shows export" in board.answer("/", 100).body
    assert parse_metrics(board.answer("/metrics", 100).body)["faults"] == 0


def test_the_page_owns_up_to_an_overshoot_and_to_a_tiny_fleet():
    usual = board_with().answer("/", 100).body
    unusual = board_with(granted_w=50_001, evs=2).answer("/", 100).body
    for remark in ("above the capacity", "fewer than three bays"):
        assert remark in unusual
        assert remark not in usual


NAME = '<b>"Süd"\\'
TREE = {
    "parents": {"main": "", NAME: "main"},
    "limits": (
        LimitStatus("main", "L1", 230, 7360, 5750, 4600, 2300, False),
        LimitStatus("main", "uneven L1", 230, 4600, 4600, 460, 460, False),
        LimitStatus("main", "uneven L2", 230, 4600, 4600, 0, 0, False),
        LimitStatus("main", "uneven L3", 230, 4600, 4600, 0, 0, False),
        LimitStatus(NAME, "L2", 230, 3680, 3680, 3680, 3680, True),
        LimitStatus(NAME, "total", 1000, 9000, 9000, None, None, False),
    ),
}


def test_metrics_carry_the_tree_and_each_limit_in_its_own_unit():
    values = parse_metrics(board_with(**TREE).answer("/metrics", 100).body)
    expected = {
        f"circuit_info={NAME}=main": 1,
        "line_rated_amperes=main=L1": 32,
        "line_limit_amperes=main=L1": 25,
        "line_granted_amperes=main=L1": 20,
        "line_draw_amperes=main=L1": 10,
        "line_binding=main=L1": 0,
        f"line_binding={NAME}=L2": 1,
        "imbalance_granted_amperes=main=L1": 2,
        f"circuit_limit_watts={NAME}": 9000,
        f"circuit_granted_watts={NAME}": None,
        "binding_limits": 1,
    }
    assert {name: values.get(name) for name in expected} == expected


def test_the_page_shows_each_limit_and_the_one_that_binds_with_names_as_text():
    html = board_with(**TREE).answer("/", 100).body
    text = " ".join(re.sub(r"<[^>]*>", " ", html).split())
    name = "&lt;b&gt;&#34;Süd&#34;\\"
    assert "main 20 of 25 A 10 drawn rated 32 its imbalance 2 of 20 A" in text
    assert f"{name} 16 of 16 A full ? of 9 kW" in text
    assert f"Held back by {name} L2" in text
    assert NAME not in html and "Gamma" not in html


def test_a_reserve_is_on_the_page_and_in_the_metrics_by_cause_and_by_line():
    board = board_with(
        parents={"main": ""},
        limits=(TREE["limits"][0]._replace(reserved_w=2300),),
        reserves_w={ReservedFor.LOST_BAYS: 1400, ReservedFor.WALLBOXES: 2300},
    )
    text = " ".join(re.sub(r"<[^>]*>", " ", board.answer("/", 100).body).split())
    assert "Reserved: 3.7 kW" in text and "2.3 kW for wallboxes that are offline" in text
    assert "10 reserved" in text
    assert "Reserved" not in board_with().answer("/", 100).body
    values = parse_metrics(board.answer("/metrics", 100).body)
    expected = {
        "reserved_watts": 3700,
        "reserved_for_watts=lost_bays": 1400,
        "reserved_for_watts=unheard_bays": 0,
        "reserved_for_watts=wallboxes": 2300,
        "line_reserved_amperes=main=L1": 10,
    }
    assert {name: values[name] for name in expected} == expected


def test_the_page_owns_up_to_a_line_that_is_over():
    over = (TREE["limits"][0]._replace(left_w=4000),)
    html = board_with(parents={"main": ""}, limits=over).answer("/", 100).body
    assert "above the limit of main L1" in html


def test_the_page_is_in_german_for_a_browser_that_prefers_it():
    board = board_with(**TREE, reserves_w={ReservedFor.LOST_BAYS: 1400})
    html = board.answer("/", 100, "fr,de-CH;q=0.9,en;q=0.8").body
    for text in ('lang="de"', "Stabil", "49,5", "1.234 Runden", "von 25 A", "Reserviert: 1,4 kW"):
        assert text in html
    assert 'lang="en"' in board.answer("/", 100, "fr").body


def test_each_text_has_the_same_blanks_in_every_language_and_each_state_has_its_texts():
    assert all(text.count("{}") == WORDS["de"][k].count("{}") for k, text in WORDS["en"].items())
    assert {*page.TONES, *(f"{state}_means" for state in page.TONES)} <= WORDS["en"].keys()
    assert all(ENGLISH(cause) == f"for {cause.words}" for cause in ReservedFor)


def test_the_json_has_the_figures_in_kw_and_amps():
    board = board_with(**TREE, reserves_w={ReservedFor.LOST_BAYS: 1400}, draw_w=None)
    figures = json.loads(board.answer("/status", 100).body)
    expected = {
        "healthy": True,
        "state": "settled",
        "capacity_kw": 50,
        "granted_kw": 49.5,
        "draw_kw": None,
        "reserved_kw": 1.4,
        "reserved_for_kw": {"lost_bays": 1.4, "unheard_bays": 0, "wallboxes": 0},
        "held_back_by": [f"{NAME} L2"],
        "grid_operator": None,
        "tariff": None,
    }
    assert {key: figures[key] for key in expected} == expected
    main, south = figures["circuits"]
    assert main["lines"]["L1"] == {
        "rated_amps": 32,
        "limit_amps": 25,
        "granted_amps": 20,
        "draw_amps": 10,
        "reserved_amps": 0,
        "binding": False,
    }
    assert (main["parent"], main["total"], main["imbalance"]["L1"]["draw_amps"]) == (None, None, 2)
    assert (south["name"], south["parent"], south["total"]["limit_kw"]) == (NAME, "main", 9)
    assert json.loads(board.answer("/status", 200).body)["state"] == "stuck"
    assert Board().answer("/status", 0).code == 503


@pytest.mark.parametrize("is_lowest", [True, False])
def test_the_grid_operator_is_blamed_everywhere_but_only_for_its_own_limit(is_lowest):
    total = LimitStatus("", "total", 1000, 50_000, 10_400, 10_000, 10_000, True)
    board = board_with(limits=(total,), grid=GridStatus(8400, 2000, False, is_lowest))
    html = board.answer("/", 100).body
    assert "import to 8.4 kW" in html and "2.0 kW of solar surplus" in html
    assert ('"binding">the grid operator' in html) == is_lowest
    assert json.loads(board.answer("/status", 100).body)["grid_operator"] == {
        "dimmed": True,
        "limit_kw": 8.4,
        "surplus_kw": 2,
        "signal_lost": False,
        "binding": is_lowest,
    }
    values = parse_metrics(board.answer("/metrics", 100).body)
    assert values["grid_operator_limit_watts"] == 8400
    assert values["grid_operator_binding"] == is_lowest
    assert "grid operator" not in board_with(grid=GridStatus()).answer("/", 100).body


def test_history_is_bounded_and_keeps_the_latest_means():
    low, high = status(granted_w=1000), status(granted_w=3000)
    points = history_of(POINTS, ((tick / 2, (low, high)[tick % 2]) for tick in range(6 * POINTS)))
    assert len(points) == POINTS
    assert points[0].start_s == 2 * POINTS
    assert {point.granted_w for point in points} == {2000}


def test_the_chart_puts_a_change_where_its_axes_say():
    points = history_of(
        600, ((t, status(capacity_w=50_000 if t < 45 else 15_000)) for t in range(61))
    )
    drawn = chart.lay_out(points, 600, 60, ENGLISH)
    assert drawn.power_labels == ["60", "50", "40", "30", "20", "10", "0"]
    assert [label.lstrip("\N{MINUS SIGN}") for label in drawn.time_labels[::3]] == ["1 min", "15 s"]
    assert corners(drawn.capacity_line) == [(0, 166.7), (750, 166.7), (750, 750), (1000, 750)]


@pytest.mark.parametrize("span_s", page.SPANS_S.values())
def test_the_chart_breaks_its_line_only_where_the_station_was_silent(span_s):
    times_s = [*range(0, 144, 2), *range(360, 600, 2)]
    points = history_of(span_s, ((time_s, status()) for time_s in times_s))
    assert chart.lay_out(points, span_s, 600, ENGLISH).granted_line.count("M") == 2


@pytest.mark.parametrize("power_w", [0, 1, 999, 5770, 22_000, 96_000, 10**11])
def test_any_load_fits_the_chart_long_after_the_start(power_w):
    each = status(capacity_w=power_w // 2, granted_w=power_w)
    points = history_of(86_400, [(0, each), (10**6, each)])
    drawn = chart.lay_out(points, 86_400, 10**6, ENGLISH)
    [(_, height), _] = corners(drawn.granted_line)
    top_w = 1000 * float(drawn.power_labels[0].replace(",", ""))
    assert (1 - height / chart.SIZE) * top_w == pytest.approx(power_w, abs=top_w / 1000)
    assert len(drawn.power_labels) <= 7
