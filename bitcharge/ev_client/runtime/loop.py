"""The life of an `ev-client` process: answer calls until told to stop, then leave in order."""

import math
from collections.abc import Sequence

from bitcharge.common.process.lifetime import Lifetime
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.runtime.link import Link
from bitcharge.ev_client.runtime.output import Narrator, Watcher

# A slow charger is not waited for any longer than this. The station then reserves its share.
LEAVE_PATIENCE_S = 3.0
LEAVE_LINGER_S = 0.2


def run_evs(
    link: Link, watchers: Sequence[Watcher], narrators: Sequence[Narrator], lifetime: Lifetime
) -> None:
    give_up_s = math.inf
    lifetime.on_signal = link.hurry
    try:
        while True:
            replies, now_s = link.receive()
            ticking = now_s >= link.tick_due_s
            if ticking:
                if lifetime.over:
                    give_up_s = min(give_up_s, now_s + LEAVE_PATIENCE_S)
                    _leave(link.evs)
                replies += link.tick(now_s)
            # A lowering is on our own record before the station can hear of it.
            for watcher in watchers:
                watcher.see(now_s)
            link.send(replies)
            if ticking:
                _tick(watchers, now_s)
                if all(ev.gone for ev in link.evs) or now_s >= give_up_s:
                    return
                for narrator in narrators:
                    narrator.tell(now_s)
    finally:
        link.sockets.close(LEAVE_LINGER_S)


def _leave(evs: Sequence[Ev]) -> None:
    for ev in evs:
        ev.leave()


def _tick(watchers: Sequence[Watcher], now_s: float) -> None:
    for watcher in watchers:
        watcher.tick(now_s)
