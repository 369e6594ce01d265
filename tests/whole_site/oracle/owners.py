"""What `docs/owners.md` promises: a bay out of service, and the list of sessions."""

from tests.whole_site.oracle.surges import Cause
from tests.whole_site.oracle.verdict import Check


def check(history, verdict):
    plan = history.plan
    for place, bay in enumerate(plan.bays):
        if bay.name in plan.out_of_service:
            _check_service(history, place, verdict)
        if bay.name in history.record.kept:
            verdict.tried(Check.KEPT)
            if fault := _fault_in_sessions(history, bay):
                verdict.breach(Check.KEPT, plan.end_s, f"{bay.name} {fault}")


def _check_service(history, place, verdict):
    name = history.plan.bays[place].name
    verdict.tried(Check.SERVICE, sum(visit.bay == name for visit in history.plan.visits))
    surges = [each for each in history.surges if each.bay.name == name]
    clears = [each for each in surges if each.cause is Cause.CLEARING]
    for moment in history.moments:
        is_cleared = any(each.start_s <= moment.at_s <= each.end_s for each in clears)
        if moment.sockets[place].offered_amps and not is_cleared:
            verdict.breach(Check.SERVICE, moment.at_s, f"{name} offers power")


def _fault_in_sessions(history, bay):
    """Several transactions of one car may be one session, so their sums are compared."""
    kept = history.record.kept[bay.name]
    ended = [
        each
        for each in history.record.sessions[bay.box.name]
        if each.stop and each.start["connectorId"] == bay.connector
    ]
    if len(kept) > len(ended):
        return f"has {len(kept)} sessions for {len(ended)} transactions"
    if any(each.is_estimate for each in kept):
        return None if _may_be_estimated(history, bay.box) else "has an estimate for no reason"
    metered_wh = sum(each.stop["meterStop"] - each.start["meterStart"] for each in ended)
    kept_wh = sum(each.energy_wh for each in kept)
    return None if abs(kept_wh - metered_wh) <= 1 else f"has {kept_wh} Wh of {metered_wh}"


def _may_be_estimated(history, box):
    """It has no meter, or "a stop could have been either of two sockets'"."""
    has_two = sum(bay.box == box for bay in history.plan.bays) > 1
    has_no_meter = box.ocpp == "2.0.1" and box.habits.get("meter") == "none"
    return has_no_meter or (has_two and box.habits.get("learns_offline_ids") is False)
