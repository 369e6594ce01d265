"""What is worth knowing of a box and a connector after a restart, to and from its stored form."""

import math

from bitcharge.ev_client.protocol.lease import Holding
from bitcharge.ev_client.stored import schema
from bitcharge.ev_client.wallbox.box.clock import TimeGuess
from bitcharge.ev_client.wallbox.box.profiles import Traits
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.commands import Form
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.offers import Order


def memo(box: Wallbox, box_id: str | None, number: int) -> schema.Box:
    traits = box.traits
    control = box.controls[number]
    stored: schema.Box = {
        "id": box_id,
        "connector": number,
        "model": traits.model,
        "overriding": traits.overriding,
        "second_reading": box.clock.guess.second_way,
        "reading_proven": box.clock.guess.proven,
        "forgets": traits.forgets,
        "hold": _stored_form(traits.hold) if traits.hold else None,
        "refused": sorted(_stored_form(form) for form in traits.refused),
        "held": sorted(traits.held) if traits.tidy else [],
        "lasting": control.lasting,
        "clock": schema.Clock(skew_s=box.clock.skew_s, zone_s=box.clock.zone_s),
        "ahead_s": box.clock.most_ahead_s,
        "fallback_s": control.fallback.replace_by_s,
        "car": _stored_car(box, number) if control.presence.plugged else None,
        "pools_watts": traits.pools_watts,
    }
    # The settings also name the connectors that are no bay, so a box with any is asked again.
    if traits.is_read and not box.spares:
        stored["settings"] = _stored_settings(traits)
    return stored


def recall(box: Wallbox, memo: schema.Box, holding: Holding, until_s: float, now_s: float) -> None:
    """If the lease still runs, the restart becomes no more than a break in the box's link."""
    control = box.controls[memo["connector"]]
    _recall_learnt(box, control, memo)
    car = memo["car"]
    if car is None:
        return
    lease_runs = now_s < until_s
    if car["transaction_id"] or lease_runs:
        _recall_car(box, memo["connector"], car, now_s)
    if lease_runs:
        if "settings" in memo:
            _recall_settings(box.traits, memo["settings"])
        _recall_profiles(box, control, memo)
        _recall_order(control, car, holding, until_s, now_s)


def _stored_form(form: Form) -> schema.Form:
    return schema.Form(
        purpose=form.purpose,
        whole_box=form.whole_box,
        kind=form.kind,
        unit=form.unit,
        level=form.level,
        closing=form.closing,
        from_1970=form.from_1970,
        falls_back=form.falls_back,
    )


def _form(stored: schema.Form) -> Form:
    return Form(
        purpose=stored.purpose,
        whole_box=stored.whole_box,
        kind=stored.kind,
        unit=stored.unit,
        level=stored.level,
        closing=stored.closing,
        from_1970=stored.from_1970,
        falls_back=stored.falls_back,
    )


def _stored_settings(traits: Traits) -> schema.Settings:
    return {
        "units": list(traits.units),
        "max_periods": traits.max_periods,
        "top_level": traits.top_level,
        "sample_interval_s": traits.sample_interval_s,
        "measurands": list(traits.measurands),
    }


def _recall_settings(traits: Traits, settings: schema.Settings) -> None:
    """To ask an OCPP 2.0.1 box for them takes seven calls, for which its order may not last."""
    traits.learn_settings(
        units=tuple(settings["units"]) or traits.units,
        max_periods=settings["max_periods"],
        top_level=settings["top_level"],
        sample_interval_s=settings["sample_interval_s"],
        measurands=tuple(settings["measurands"]),
    )


def _stored_car(box: Wallbox, number: int) -> schema.Car:
    control = box.controls[number]
    presence = control.presence
    started_s = presence.transaction.started_s
    return {
        "transaction_id": presence.transaction_id,
        "name": box.names.get(number, ""),
        "started_unix_s": None if started_s is None else started_s + box.clock.epoch_s,
        "paused": presence.paused,
        "barred": presence.barred,
        "phases": control.car.phases.used,
    }


def _recall_learnt(box: Wallbox, control: Control, memo: schema.Box) -> None:
    box.traits.restore(
        model=memo["model"],
        overriding=memo["overriding"],
        # The operator may have mended the box since.
        forgets=memo["forgets"] and not control.rating.keeps_zero,
        hold=_form(memo["hold"]) if memo["hold"] else None,
        refused={_form(stored) for stored in memo["refused"]},
    )
    if memo.get("pools_watts"):
        box.traits.note_pools_watts()
    control.hold.note_forgetfulness(box.traits.forgets)
    guess = TimeGuess(second_way=memo["second_reading"], proven=memo["reading_proven"])
    box.clock.restore(memo["clock"].skew_s, memo["clock"].zone_s, memo["ahead_s"], guess)


def _recall_car(box: Wallbox, number: int, car: schema.Car, now_s: float) -> None:
    control = box.controls[number]
    started_unix_s = car["started_unix_s"]
    started_s = None if started_unix_s is None else started_unix_s - box.clock.epoch_s
    control.presence.restore(car["transaction_id"], started_s, car["paused"], car["barred"], now_s)
    control.changed()
    box.name_transaction(number, car["name"])


def _recall_profiles(box: Wallbox, control: Control, memo: schema.Box) -> None:
    """The hold and the fallback that the last process left in the box."""
    if memo["held"]:
        box.traits.restore_holds(set(memo["held"]))
        control.hold.restore(memo["lasting"])
    if control.rating.fallback_amps and memo["fallback_s"] < math.inf:
        control.fallback.restore(memo["fallback_s"])


def _recall_order(
    control: Control, car: schema.Car, holding: Holding, until_s: float, now_s: float
) -> None:
    """The box may still be offering the grant. It is counted so, and written again."""
    control.car.phases.restore(car["phases"], holding.phases)
    pins = control.car.counted_pins
    order = Order(control.rating.amps(holding.grant_w, pins), pins, pins, until_s)
    control.offers.assume_accepted(order, now_s)
    control.offers.doubt()
