"""The tariff on the station's page, in its JSON and in its metrics."""

import json

from bitcharge.station.protocol.status import TariffStatus
from bitcharge.station.web.board import Board
from bitcharge.station.web.snapshot import Snapshot
from tests.station.web.client import parse_metrics, status

TARIFF = TariffStatus("<b>prices</b>", "EUR", 1_800_000_000, (0.25,) * 8 + (-0.05,) * 8, 4200)


def board_with(tariff):
    snapshot = Snapshot(status(tariff=tariff), 100)
    assert Snapshot.decode(snapshot.encode()) == snapshot
    board = Board()
    board.record(snapshot)
    return board


def test_the_price_is_shown_everywhere_and_the_plot_goes_below_zero():
    board = board_with(TARIFF)
    page = board.answer("/", 100).body
    assert "A kWh now costs 0.250 EUR" in page
    assert "&lt;b&gt;prices" in page
    assert 'd="M0 0L' in page.partition('id="prices"')[2].partition('class="granted"')[2]
    assert json.loads(board.answer("/status", 100).body)["tariff"]["surplus_kw"] == 4.2
    assert parse_metrics(board.answer("/metrics", 100).body)["tariff_price"] == 0.25


def test_a_tariff_at_fault_claims_no_price():
    board = board_with(TARIFF._replace(prices=()))
    assert "no price for the present" in board.answer("/", 100).body
    values = parse_metrics(board.answer("/metrics", 100).body)
    assert (values["tariff_usable"], "tariff_price" in values) == (0, False)
