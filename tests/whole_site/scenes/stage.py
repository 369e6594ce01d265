"""What the scenes are set up with."""

from tests.ev_client.wallbox.virtual import VirtualSite

ROTATIONS = {"L1": "L1 L2 L3", "L2": "L2 L3 L1", "L3": "L3 L1 L2"}
LINE_METERS = "meter = ['mqtt://meter/1', 'mqtt://meter/2', 'mqtt://meter/3']"
URGENT = {"energy_kwh": 60, "depart_s": 1_800_000_000 + 2 * 3600}


def park(circuit_keys, first_lines, lease_s=60, seed=1, fallback_amps=0):
    """A circuit with a bay for each of these lines, which is on the bay's first pin."""
    rows = ["[circuits.main]", *circuit_keys, "[bays]"]
    for number, line in enumerate(first_lines):
        keys = f'circuit = "main", wiring = "{ROTATIONS[line]}", box = "{number}"'
        rows.append(f"B{number} = {{ {keys}, fallback_amps = {fallback_amps} }}")
    site = VirtualSite(None, lease_s, seed=seed, wiring="\n".join(rows))
    site.round_s = 0.005
    return site


def boxes(site, *car_phases, min_peers=1, wishes=None, state=None, **habits):
    """Add the next boxes, each with an owner of its own."""
    added = []
    for phases in car_phases:
        client = site.client(wishes, state=state, min_peers=min_peers)
        added.append(site.named_box(client, str(len(site.bays)), car_phases=phases, **habits))
        client.start()
    site.run(3)
    return added


def plug_in(site, bays, wait_s=60):
    for bay in bays:
        bay.plug_in()
    site.run(wait_s)


def watch_imbalance(site):
    """Gives a list that gains the difference between the lines at every step."""
    differences = []

    def look():
        amps = [abs(site.currents()["main", line]) for line in ROTATIONS]
        differences.append(round(max(amps) - min(amps), 6))

    site.after_step = look
    return differences
