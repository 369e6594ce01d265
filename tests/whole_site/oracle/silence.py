"""Invariant 3: a bay that hears nothing draws nothing once its lease ends, but for its fallback."""

from tests.whole_site.oracle.history import STEP_S
from tests.whole_site.oracle.surges import Cause
from tests.whole_site.oracle.verdict import Check
from tests.whole_site.plan import BOX_HEARS_NOTHING, OF_A_POOR_LINK, OF_AN_OWNER, OF_THE_STATION

CLIENT_HEARS_NOTHING = (OF_AN_OWNER - OF_A_POOR_LINK) | OF_THE_STATION


def check(history, verdict):
    for place, bay in enumerate(history.plan.bays):
        for kinds in (BOX_HEARS_NOTHING, CLIENT_HEARS_NOTHING):
            for start_s, end_s in _silences(history, bay, kinds):
                _judge(history, place, start_s, end_s, verdict)


def _silences(history, bay, kinds):
    """Outages that overlap are one silence."""
    spans = []
    for mishap in history.mishaps:
        if not mishap.cuts_off(bay) or mishap.kind not in kinds:
            continue
        if spans and mishap.start_s <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], mishap.end_s)
        else:
            spans.append([mishap.start_s, mishap.end_s])
    return spans


def _judge(history, place, start_s, end_s, verdict):
    bay = history.plan.bays[place]
    stopped_s = start_s + history.lease_and_tail_s + STEP_S
    moments = [each for each in history.between(stopped_s, end_s) if stopped_s < each.at_s <= end_s]
    if not moments:
        return
    verdict.tried(Check.SILENCE, history.at(start_s).sockets[place].drawn_amps > 0)
    drawing = [each for each in moments if each.sockets[place].drawn_amps]
    verdict.tried(Check.FALLBACK, bool(drawing and bay.fallback_amps))
    for moment in drawing:
        amps = moment.sockets[place].drawn_amps
        if amps > _most_amps(history, moment, place):
            check = Check.FALLBACK if bay.fallback_amps else Check.SILENCE
            text = f"{bay.name} draws {amps:g} A, and has heard nothing since {start_s:.0f} s"
            verdict.breach(check, moment.at_s, text)


def _most_amps(history, moment, place):
    bay = history.plan.bays[place]
    surges = [each for each in history.surges if each.bay == bay]
    causes = {each.cause for each in surges if each.start_s <= moment.at_s <= each.end_s}
    if Cause.CLEARING in causes:
        return bay.max_amps
    if Cause.POOLING in causes:
        return bay.fallback_amps * len(bay.wiring) / moment.sockets[place].pins
    return bay.fallback_amps
