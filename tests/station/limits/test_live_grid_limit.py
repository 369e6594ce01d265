"""The grid operator's signal over a real mosquitto, and over Modbus TCP."""

from contextlib import contextmanager

import pytest

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.site.wiring import CAPACITY, ONE_TOTAL
from bitcharge.station.limits.meter import MeterSettings
from bitcharge.station.limits.settings import LimitSettings
from bitcharge.station.limits.source import open_limits
from bitcharge.station.protocol.status import Use
from tests.station.limits.meters import broker, gateway, registers
from tests.station.web.client import metrics
from tests.support import free_port, wait_for
from tests.whole_site.parks import Layout, LoopbackPark


@contextmanager
def watching(url):
    """Gives a function that waits for a capacity, on a site of 50 kW with no cars."""
    settings = LimitSettings(50, grid_limit=url, meter=MeterSettings(timeout_s=0.5))
    with open_limits(settings, ONE_TOTAL, lambda _: Use(0, 0)) as source:

        def leaves(power_w, fault=None):
            def is_so():
                limits, faults = source.read(elapsed_s())
                has_fault = fault in "".join(faults) if fault else not faults
                return limits[CAPACITY] == power_w and has_fault

            wait_for(is_so, f"{power_w} W and {fault}")

        yield leaves


def test_a_retained_message_stands_while_its_sender_and_the_broker_are_there(tmp_path):
    port = free_port()
    with watching(f"mqtt://127.0.0.1:{port}/relay?dim=8.4&online=will") as leaves:
        with broker(tmp_path, port) as client:
            client.publish("relay", "OFF", retain=True)
            leaves(8400, "will does not say that it is online")
            client.publish("will", "online", retain=True)
            leaves(50_000)
            client.publish("will", "offline", retain=True)
            leaves(8400, "will does not say that it is online")
            client.publish("will", "online", retain=True)
            leaves(50_000)
        leaves(8400, "the broker")


@pytest.mark.parametrize(("table", "function"), [("coil", 1), ("discrete", 2)])
def test_a_modbus_bit_is_a_relay(table, function):
    replies = [bytes([function, 1, 0])]
    with (
        gateway(
            lambda register, count: replies[-1] if (register, count) == (0, 1) else None
        ) as url,
        watching(f"{url}?table={table}&dim=8.4&every=0.05") as leaves,
    ):
        leaves(50_000)
        replies.append(bytes([function, 1, 1]))
        leaves(8400)


def test_a_modbus_value_that_is_lost_leaves_the_least_that_the_law_does():
    replies = [registers(">i", 11_000)]
    with gateway(lambda *_: replies[-1]) as url, watching(f"{url}?type=int32&every=0.05") as leaves:
        leaves(11_000)
        replies.append(b"\x84\x0b")
        leaves(4200, "Modbus exception 11")


@pytest.mark.slow
@pytest.mark.parametrize(("phases", "fitting"), [(3, 2), (1, 4)])
def test_a_relay_dims_four_cars_and_stops_none_that_fits(site, tmp_path, phases, fitting):
    port, http_port = free_port(), free_port()
    flags = ("--grid-limit", f"mqtt://127.0.0.1:{port}/relay?dim=8.4", "--http-port", http_port)
    with broker(tmp_path, port) as client:
        client.publish("relay", "OFF", retain=True)
        with LoopbackPark(Layout(4, 80), site, flags) as park:
            for bay in range(4):
                park.plug_in(bay, phases)
            wait_for(lambda: sum(park.cars_amps()) == 4 * 16 * phases, "full power", 60)
            # Until its lines are measured, a car counts on all three.
            wait_for(lambda: metrics(http_port)["granted_watts"] == 14_720 * phases, "readings")
            park.watch()
            client.publish("relay", "ON", retain=True)
            wait_for(lambda: 230 * sum(park.cars_amps()) <= 8400, "the cars to follow")
            wait_for(lambda: metrics(http_port)["grid_operator_binding"], "the metric")
            wait_for(lambda: "grid operator" in park.clients[0].log, "the reason")
            assert sum(amps > 0 for amps in park.lowest_amps.values()) == fitting
            client.publish("relay", "OFF", retain=True)
            wait_for(lambda: "dimming ended" in park.station.log, "the log")
            assert f"highest import {14.72 * phases:.1f} kW" in park.station.log
