"""Many EVs in one process, each with its own sockets and keys, for very large fleets."""

import argparse
import json
import os
import sys
from pathlib import Path

import zmq

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.process.flags import parse
from bitcharge.common.process.lifetime import Lifetime, raise_file_limit
from bitcharge.common.process.notices import ignore
from bitcharge.common.site import load_site
from bitcharge.common.site.wiring import Site
from bitcharge.common.wire.keys import read_charger_key
from bitcharge.common.wire.transport import Address, Socket
from bitcharge.coordinator.live.children import BAD_INPUT_STATUS
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.charger import InstantCharger
from bitcharge.ev_client.protocol.demand import Demand
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.ev_client.runtime.lab import Trace
from bitcharge.ev_client.runtime.link import Link

TICK_S = 0.5
FILES_PER_EV = 8


def _ev(preferences: Preferences, site: Site, place: tuple[str, int] | None) -> Ev:
    demand = Demand(lambda clock_s: Bidder(preferences, clock_s), lambda now_s: now_s, elapsed_s())
    footprint = Footprint(site.bays[place[0]], place[1]) if place else Footprint()
    return Ev(demand, InstantCharger(), 1, os.urandom, ignore, footprint)


def _serve(traces: dict[Link, Trace], duration_s: float) -> None:
    # A link may have new sockets after its tick.
    links = {link.sockets.sub: link for link in traces}
    poller = zmq.Poller()
    for socket in links:
        poller.register(socket, zmq.POLLIN)
    end_s = elapsed_s() + duration_s
    while (left_s := end_s - elapsed_s()) > 0:
        for socket, _ in poller.poll(int(left_s * 1000) + 1):
            link = links[socket]
            replies, now_s = link.receive()
            traces[link].see(now_s)
            link.send(replies)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plan", type=Path)
    parser.add_argument("--parent", type=int)
    options = parser.parse_args()
    plan, lifetime = json.loads(options.plan.read_text()), Lifetime(options.parent)
    raise_file_limit(FILES_PER_EV * len(plan["evs"]) + 64)
    context: zmq.Context[Socket] = zmq.Context()
    address = Address.parse(plan["station"])
    site, traces = load_site(plan["site"] and Path(plan["site"])), {}
    for path, (preferences, place, key_file) in plan["evs"].items():
        ev = _ev(parse(Preferences, preferences), site, place)
        key = read_charger_key(Path(key_file)) if key_file else None
        traces[Link([ev], context, address, key, ignore, site=site)] = Trace(ev, Path(path))
    print(f"{len(traces)} EVs are looking for the station", file=sys.stderr, flush=True)
    while not lifetime.over:
        for link, trace in traces.items():
            now_s = elapsed_s()
            link.send(link.tick(now_s))
            trace.tick(now_s)
        _serve(traces, TICK_S)
    context.destroy(linger=0)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT_STATUS)
