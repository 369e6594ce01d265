"""How an ev-client keeps its sockets connected, in virtual time and with no real socket."""

import logging
import math
from itertools import pairwise
from unittest.mock import Mock

import pytest

from bitcharge.common.process.notices import NARRATION_GAP_S, Notices
from bitcharge.common.wire.transport import Address
from bitcharge.ev_client.runtime import connection
from bitcharge.ev_client.runtime.connection import LinkStage, StationConnection

TICK_S = 0.25


class Network:
    def __init__(self, monkeypatch, addresses):
        self.now_s = 0.0
        self.refusal = None
        self.opened = []
        self.lookup = Mock(addresses=addresses, failure=None)
        monkeypatch.setattr(connection, "Lookup", lambda name: self.lookup)
        monkeypatch.setattr(connection, "EvSockets", self._open)
        notify = Notices(gap_s=NARRATION_GAP_S, clock=lambda: self.now_s).notify
        address = Address.parse("station.test:5555")
        self.connection = StationConnection(None, address, None, [""], notify, self.now_s)

    def _open(self, context, address, *rest):
        self.opened.append((self.now_s, address.host))
        return Mock(handshake_failure=lambda: self.refusal)

    def run_for(self, duration_s, is_heard=False):
        for _ in range(round(duration_s / TICK_S)):
            self.now_s += TICK_S
            if is_heard:
                self.connection.hear(self.now_s)
            self.connection.mend(0.0, math.inf, self.now_s)
        return self.connection.stage

    @property
    def longest_gap_s(self):
        return max(later[0] - earlier[0] for earlier, later in pairwise(self.opened))


@pytest.fixture(autouse=True)
def whole_log(caplog):
    caplog.set_level(logging.INFO, "bitcharge")


def test_each_outage_is_logged_once_and_every_address_is_tried(monkeypatch, caplog):
    network = Network(monkeypatch, ["127.0.0.1", "::1"])
    assert network.run_for(1) is LinkStage.CONNECTING
    for outages in (1, 2):
        assert network.run_for(1, is_heard=True) is LinkStage.CONNECTED
        assert network.run_for(300) is LinkStage.RETRYING
        assert len(caplog.messages) == caplog.text.count("no word from a station") == outages
    assert [host for _, host in network.opened[:3]] == ["127.0.0.1", "::1", "127.0.0.1"]


def test_a_refusal_is_tried_again_soon_and_logged_once_a_minute(monkeypatch, caplog):
    network = Network(monkeypatch, ["127.0.0.1"])
    network.refusal = "the handshake failed"
    network.run_for(150)
    assert len(caplog.messages) == caplog.text.count("the handshake failed") == 3
    assert network.longest_gap_s <= 4
    network.refusal = None
    assert network.run_for(1, is_heard=True) is LinkStage.CONNECTED


def test_a_name_is_followed_once_it_is_found_and_when_it_moves(monkeypatch, caplog):
    network = Network(monkeypatch, [])
    network.lookup.failure = "not known"
    assert network.run_for(50) is LinkStage.LOOKING_UP
    assert caplog.messages == ["cannot look up station.test: not known; still trying"]
    for host in ("127.0.0.1", "127.0.0.2"):
        network.lookup.addresses = [host]
        assert network.run_for(TICK_S) is LinkStage.CONNECTING
        assert network.opened[-1] == (network.now_s, host)
        assert network.run_for(1, is_heard=True) is LinkStage.CONNECTED
