"""What the station can learn from every byte that five real EVs send it."""

import struct
from collections import defaultdict

import msgpack
import numpy as np
import pytest
from scipy.stats import chisquare

from bitcharge.common.wire.messages import Call, Report
from bitcharge.common.wire.tally import LANE_BITS, unpack_sum
from bitcharge.coordinator.live.traces import last_record, read_records
from tests.live.tap import Tap
from tests.support import Site, decode_broadcast, decode_reply, encode, wait_for

ETAS = [0.13, 0.29, 0.47, 0.71, 0.93]
STEPS = 400


@pytest.fixture(scope="module")
def traffic(tmp_path_factory):
    """The bytes sent, the calls, and each EV's own record of what it asked for in each step."""
    folder = tmp_path_factory.mktemp("privacy")
    traces = [folder / f"{eta}.trace" for eta in ETAS]
    with Site(folder) as site, Tap(site.port) as tap:
        station = site.lab_station(
            "--capacity", 437, "--lease", 30, "--expect", 5, "--steps", STEPS
        )
        for eta, trace in zip(ETAS, traces, strict=True):
            flags = ("--eta", eta, "--chi", 50, "--max-rate", 217.3, "--trace", trace)
            site.ev("--station", f"127.0.0.1:{tap.port}", *flags)
        for trace in traces:
            wait_for(lambda t=trace: (last := last_record(t)) and last["settled"], "the end", 90)
        wait_for(lambda: "settled" in station.log)
    calls = {c.round: c for c in map(decode_broadcast, tap.broadcasts) if isinstance(c, Call)}
    requests_w = [
        dict(zip(records["step"].tolist(), records["request_w"].tolist(), strict=True))
        for records in map(read_records, traces)
    ]
    return tap.replies, calls, requests_w, station.log


def reports_by_ev(replies):
    found = defaultdict(dict)
    for reply in map(decode_reply, replies):
        if isinstance(reply, Report):
            found[reply.token][reply.round] = reply.masked
    assert len(found) == 5
    return list(found.values())


def test_the_sum_is_exact(traffic):
    replies, calls, requests_w, _ = traffic
    evs = reports_by_ev(replies)
    complete = [n for n, call in calls.items() if call.step < STEPS and all(n in ev for ev in evs)]
    assert len(complete) == STEPS
    for number in complete:
        total = unpack_sum(sum(int.from_bytes(ev[number], "little") for ev in evs), 5)
        assert total.request == (sum(own[calls[number].step] for own in requests_w),)


def test_no_request_or_setting_appears_on_the_wire_or_in_the_log(traffic):
    replies, _, requests_w, log = traffic
    assert all(encode(decode_reply(data)) == data for data in replies)
    fields = {
        name
        for reply in map(decode_reply, replies)
        for name, value in reply._asdict().items()
        if value not in ("", b"")
    }
    joining = {"key", "min_peers", "tail_ms", "old_lease_ms", "knows_slow_lane"}
    joining |= {"least_share_w", "amp_w"}
    assert fields == {"run", "token", "round", "masked", *joining}
    everything = b"".join(replies)
    for power_w in {w for own in requests_w for w in own.values() if w > 2**16}:
        forms = [msgpack.packb(power_w), power_w.to_bytes(5, "little"), power_w.to_bytes(5, "big")]
        assert not any(form in everything for form in [*forms, struct.pack(">d", power_w / 1000)])
    for own in requests_w:
        assert f"{own[STEPS - 1] / 1000:.1f}" not in log


def test_a_steady_evs_reports_look_random(traffic):
    replies, calls, requests_w, _ = traffic
    assert all(len({own[step] for step in range(100, STEPS)}) == 1 for own in requests_w)
    for ev in reports_by_ev(replies):
        steady = [masked for number, masked in ev.items() if calls[number].step >= 100]
        data = np.frombuffer(b"".join(steady), np.uint8).reshape(len(steady), -1)
        assert chisquare(np.bincount(data.ravel(), minlength=256)).pvalue > 1e-9
        assert np.abs(np.unpackbits(data, axis=1).mean(axis=0) - 0.5).max() < 0.2


def fitted_eta(request_w_by_gamma):
    """A logarithmic EV asks for a / Gamma - 1 / eta, so a straight line gives eta away."""
    gamma, request_w = np.array(list(request_w_by_gamma.items())).T
    inside = (gamma > 0) & (request_w > 0) & (request_w < request_w.max())
    return -1 / np.polyfit(1 / gamma[inside], request_w[inside] / 1000, 1)[1]


def test_eta_can_be_fitted_to_unmasked_requests_and_not_to_masked_ones(traffic):
    replies, calls, requests_w, _ = traffic
    unmasked = [
        fitted_eta({call.signals[0].gamma: own[call.step] for call in calls.values()})
        for own in requests_w
    ]
    assert unmasked == pytest.approx(ETAS, rel=0.01)
    errors = []
    for ev in reports_by_ev(replies):
        seen = {
            calls[number].signals[0].gamma: int.from_bytes(masked[: LANE_BITS // 8], "little")
            for number, masked in ev.items()
        }
        # The station does not know which EV is which, so it gets the benefit of the best match.
        errors.append(min(abs(fitted_eta(seen) / eta - 1) for eta in ETAS))
    print("unmasked", max(abs(np.array(unmasked) / ETAS - 1)), "masked", min(errors))
    assert min(errors) > 0.9
