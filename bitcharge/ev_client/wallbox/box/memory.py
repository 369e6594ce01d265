"""What is worth knowing of a box and a connector after a restart, as plain values."""

import math
from typing import Any

from bitcharge.ev_client.protocol.lease import Holding
from bitcharge.ev_client.wallbox.box.profiles import Form
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.connector.offers import Order

Memo = dict[str, Any]

_LEARNT = ("model", "overriding", "second_reading", "reading_proven", "forgets")


def memo(box: Wallbox, number: int) -> Memo:
    traits, control = box.traits, box.controls[number]
    presence, epoch_s = control.presence, box.clock.epoch_s
    car = {
        "transaction_id": presence.transaction_id,
        "name": box.names.get(number, ""),
        "started_unix_s": presence.started_s and presence.started_s + epoch_s,
        "paused": presence.paused,
        "barred": presence.barred,
        "phases": control.car.phases.used,
    }
    return {name: getattr(traits, name) for name in _LEARNT} | {
        "connector": number,
        "hold": traits.hold,
        "refused": sorted(traits.refused),
        "held": sorted(traits.held) if traits.tidy else [],
        "lasting": control.lasting,
        "clock": (box.clock.skew_s, box.clock.zone_s),
        "ahead_s": box.clock.most_ahead_s,
        "fallback_s": control.fallback.replace_by_s,
        "car": car if presence.plugged else None,
    }


def recall(box: Wallbox, memo: Memo, holding: Holding, until_s: float, now_s: float) -> None:
    """If the lease still runs, the restart becomes no more than a break in the box's link."""
    traits, control, clock = box.traits, box.controls[memo["connector"]], box.clock
    for name in _LEARNT:
        setattr(traits, name, memo[name])
    # The operator may have mended the box since.
    traits.forgets &= not control.rating.keeps_zero
    traits.hold = memo["hold"] and Form(*memo["hold"])
    traits.refused = {Form(*each) for each in memo["refused"]}
    control.forgets, recent = traits.forgets, now_s < until_s
    skew_s, clock.zone_s = memo["clock"]
    clock.offset_s = clock.epoch_s + skew_s
    clock.most_ahead_s = memo["ahead_s"]
    if (car := memo["car"]) and (car["transaction_id"] or recent):
        started_s = car["started_unix_s"] and car["started_unix_s"] - clock.epoch_s
        control.presence.recall(car["transaction_id"], started_s, car["paused"])
        box.names[memo["connector"]] = car["name"]
        control.presence.barred = car["barred"]
        control.changed()
    if not (recent and car):
        return
    if memo["held"]:
        traits.held, traits.tidy = set(memo["held"]), True
        control.has_hold, control.held_since_s, control.lasting = True, -math.inf, memo["lasting"]
    if control.rating.fallback_amps and memo["fallback_s"] < math.inf:
        control.fallback.replace_by_s = memo["fallback_s"]
    control.car.pins.forget(holding.phases)
    control.car.phases.used = car["phases"]
    pins = control.car.counted_pins
    order = Order(control.rating.amps(holding.grant_w, pins), pins, pins, until_s)
    control.offers.sent(order, now_s)
    control.offers.accepted(now_s)
    control.offers.doubt()
