"""Real processes against a station that counts their bytes, and against one that lies."""

import json
from contextlib import ExitStack

import pytest
import zmq

from bitcharge.common.wire.messages import Ack, Hello, Join, Report
from tests.ev_client.protocol.liar import RUN, Liar
from tests.ev_client.wallbox.test_live_wallboxes import Bay
from tests.live.proxy import Proxy
from tests.support import decode_reply, encode, run, wait_for


def test_four_bays_send_the_same_while_a_car_comes_and_goes_at_one(site):
    station = site.station("--capacity", 11, "--lease", 5, "--min-peers", 3)
    wait_for(lambda: "listening" in station.log)
    with ExitStack() as stack:
        links, bays, start_ev = [], [], site.ev
        site.ev = lambda *flags: start_ev(*flags, "--station", links[-1].address)
        for _ in range(4):
            links.append(stack.enter_context(Proxy(site.port)))
            bays.append(Bay(site, stack, car_delay_s=0))
            bays[-1].start(lambda *_: None)
        wait_for(lambda: "4 bays, settled" in station.log, "all four empty bays to join", 60)
        wait_for(lambda: all("has connected" in bay.ev.log for bay in bays), "the wallboxes")
        counts = []

        def is_between_rounds():
            counts.append([(link.sent_bytes, link.connections.total()) for link in links])
            return counts[-8:] == counts[-1:] * 8

        wait_for(is_between_rounds)
        before = counts[-5]
        for _ in range(2):
            bays[2].plug_in()
            wait_for(lambda: min(bays[2].kw, bays[2].ev.kw) > 10, "the car to charge")
            bays[2].unplug()
            wait_for(lambda: not bays[2].ev.kw, "its share to go back")

        def agree():  # Between two rounds.
            sent = [link.sent_bytes - was[0] for link, was in zip(links, before, strict=True)]
            return min(sent) > 1_000 and max(sent) <= 1.02 * min(sent) and sent

        print(wait_for(agree, "the same count of bytes"))
        assert [link.connections.total() for link in links] == [was[1] for was in before]


@pytest.mark.parametrize(("certified", "read_w"), [(False, 7_400), (True, None)])
def test_invented_peers_unmask_an_ev_only_if_its_key_is_not_certified(site, certified, read_w):
    keys, key = site.folder / "keys", site.folder / "bay.key"
    assert run("station", "keygen", keys).returncode == 0
    if not certified:
        for path in keys.glob("authority.*"):
            path.unlink()
    assert run("station", "enrol", "bay", "--keys", keys, "--out", key).returncode == 0
    ev = site.ev("--key", key, "--min-peers", 3, "--max-rate", 7.4)
    with zmq.Context() as context, context.socket(zmq.PUB) as pub, context.socket(zmq.PULL) as pull:
        for offset, socket in enumerate((pub, pull)):
            socket.linger, socket.curve_server = 0, True
            secret = json.loads((keys / "station.secret").read_text())["secret"]
            socket.curve_secretkey = secret.encode()
            socket.bind(f"tcp://127.0.0.1:{site.port + offset}")

        def ask(broadcasts, kind):
            for broadcast in broadcasts:
                pub.send(encode(broadcast))
            reply = pull.poll(50) and decode_reply(pull.recv())
            return isinstance(reply, kind) and reply

        liar = Liar(wait_for(lambda: ask([Hello(RUN)], Join)), [lambda *_: bytes(160)] * 4)
        assert (
            liar.request_w(wait_for(lambda: ask([liar.roster, liar.call], Report | Ack))) == read_w
        )
    if certified:
        wait_for(lambda: "fewer than 3 certified bays" in ev.log)


def test_certified_bays_report_to_a_station_without_the_secret_until_one_is_revoked(site):
    keys, stick = site.folder / "keys", site.folder / "stick.secret"
    run("station", "keygen", keys, "--authority", stick)
    without = run("station", "enrol", "a", "--keys", keys, cwd=site.folder)
    assert without.returncode == 2 and "--authority" in without.stderr
    for name in "abcd":
        run("station", "enrol", name, "--keys", keys, "--authority", stick, cwd=site.folder)
    listing = (keys / "chargers" / "c.public").read_bytes()
    assert "revoked.json" in run("station", "revoke", "c", "--keys", keys).stdout
    (keys / "chargers" / "c.public").write_bytes(listing)  # The station lets it in all the same.
    station = site.station("--capacity", 18, "--keys", keys)
    assert "authority" not in wait_for(lambda: station.log)

    def bay(name, *flags):
        return site.ev("--key", site.folder / f"{name}.key", *flags)

    keen = bay("a", "--min-peers", 3, "--revoked", keys / "revoked.json", "--weight", 9)
    bay("b"), bay("c")
    wait_for(lambda: "certified bays" in keen.log and keen.kw == 6, "equal shares")
    bay("d")
    wait_for(lambda: keen.kw == 11, "the optimal share")
