"""Builds the virtual site that a plan describes."""

from bitcharge.common.wire.certificates import Identity
from bitcharge.coordinator.wallbox_simulator.habits import Habits, Meter, Ocpp, Unit
from bitcharge.ev_client.bidding.bay_rules import BayRules
from bitcharge.ev_client.protocol.peers import Trust
from tests.ev_client.wallbox.virtual import VirtualSite, kw
from tests.whole_site.clients import EPOCH_S, SimulatedBox
from tests.whole_site.plan import LINES, Kind, Metering

ROUND_S = 0.003
FLICKER_KW = 0.001
"""A meter whose last digit stands still is taken to be frozen."""
METER_URLS = {
    Metering.TOTAL: '"mqtt://meter/total?lines=even"',
    Metering.LINES: str([f"mqtt://meter/{line}" for line in LINES]),
}
SIGNED_METER_URLS = str([f"mqtt://meter/{line}?export=counted" for line in LINES])


def site_file(plan):
    lines = [f"voltage = {plan.voltage_v}"]
    if not plan.neutral:
        lines = ["neutral = false", f"voltage = {plan.voltage_v * 3**0.5:.0f}"]
    for circuit in plan.circuits:
        lines.append(f"[circuits.{circuit.name}]")
        keys = ("parent", "amps", "kw", "imbalance_amps")
        lines += [f"{key} = {getattr(circuit, key)!r}" for key in keys if getattr(circuit, key)]
        if circuit.parent is None and plan.metering in METER_URLS:
            has_sign = plan.metering is Metering.LINES and plan.has(Kind.SUN)
            lines.append(f"meter = {SIGNED_METER_URLS if has_sign else METER_URLS[plan.metering]}")
    lines.append("[bays]")
    lines += [
        f'{bay.name} = {{ circuit = "{bay.circuit}", wiring = "{" ".join(bay.wiring)}", '
        f'max_amps = {bay.max_amps}, box = "{bay.box.name}", connector = {bay.connector}, '
        f"fallback_amps = {bay.fallback_amps} }}"
        for bay in plan.bays
    ]
    return "\n".join(lines)


def build_site(plan, folder):
    """Return the site, and its ev-clients and its boxes by name. No ev-client runs yet."""
    meter = None
    if plan.metering is not Metering.NONE:
        meter = {"timeout_s": plan.meter_timeout_s} | ({} if plan.is_one_total else {"url": None})
    limit_kw = plan.circuits[0].kw if plan.is_one_total else None
    wiring = None if plan.is_one_total else site_file(plan)
    grid = next((f"dim={each.size}" for each in plan.mishaps if each.kind is Kind.DIMMED), None)
    site = VirtualSite(limit_kw, plan.lease_s, meter, plan.min_peers, plan.seed, wiring, grid)
    site.round_s = ROUND_S
    site.noise_kw = FLICKER_KW
    authority = site.random.randbytes(32)
    clients = {owner.name: _client(site, plan, owner, authority, folder) for owner in plan.owners}
    boxes = {box.name: _box(site, plan, box, clients[box.owner.name]) for box in plan.boxes}
    return site, clients, boxes


def _client(site, plan, owner, authority, folder):
    wishes = {"default_depart": "07:00", "first_kwh": 0.0} if plan.waits_eagerly else {}
    flags = {"remote_start": True, "keeps_zero": owner.boxes_checked}
    flags["is_watched"] = plan.has_owners_pages
    if plan.is_one_total:
        (bay,) = (bay for bay in plan.bays if bay.box.owner == owner)
        wishes["max_rate_kw"] = flags["max_rate_kw"] = kw(bay.max_amps)
    state = folder / owner.name if owner.keeps_state else None
    identity = Identity.issue(site.random.randbytes(32), authority) if plan.certified else None
    client = site.client(wishes, flags, state, plan.min_peers, Trust(identity))
    client.kept_days = 30 if plan.has_owners_pages else 0
    for bay in plan.bays:
        rules = BayRules(bay.name in plan.with_priority, bay.name not in plan.out_of_service)
        if bay.box.owner == owner and rules != BayRules():
            client.rules["" if plan.is_one_total else bay.name] = rules
    return client


def _box(site, plan, box, client):
    habits = box.habits | {"ocpp": Ocpp(box.ocpp)}
    habits["unit"] = Unit(habits.get("unit", Unit.BOTH))
    habits["meter"] = Meter(habits.get("meter", Meter.FULL))
    if not plan.is_one_total:
        return site.named_box(client, box.name, **habits)
    (bay,) = (bay for bay in plan.bays if bay.box == box)
    return site.add_box(client, SimulatedBox(Habits(bay.max_amps, **habits), EPOCH_S), None)
