"""Silent drivers at simulated wallboxes, with more cars than minimums and a limit that wavers.

How many cars a late search stops depends on the machine. `tests/whole_site/test_pauses.py`
therefore counts the pauses of the whole site on a virtual clock.
"""

from itertools import groupby

from tests.support import free_port, wait_for

BAYS, SWINGS = "ABCD", 5
# Three minimums of 4.14 kW fit under the one, and two under the other.
HIGH_KW, LOW_KW = 13.0, 11.5
SITE = "[circuits.main]\namps = 63\n[bays]\n" + "".join(
    f'{bay} = {{ circuit = "main", wiring = "L1 L2 L3", box = "{bay}" }}\n' for bay in BAYS
)


def test_cars_follow_a_wavering_limit_down_and_up(site, save):
    wiring, limit, port = save(SITE, "site.toml"), save(str(HIGH_KW), "limit.txt"), free_port()
    site.station("--site", wiring, "--capacity-file", limit)
    ev = site.ev("--site", wiring, "--ocpp-port", port, "--follow", 1)
    # A box that finds nobody to talk to charges by itself, and stopping that is no pause of ours.
    wait_for(lambda: "default need" in ev.log, "the bays")
    cars = ("--car-phases", 3, "--car-delay", 0)
    boxes = site.start(
        "wallbox-simulator", f"ws://127.0.0.1:{port}", "--site", wiring, "--json", *cars
    )

    def draws_kw():
        return {line["bay"]: line["kw"] for line in boxes.lines}.values()

    wait_for(lambda: sum(kw > 0 for kw in draws_kw()) == 3, "three cars at their minimum", 90)
    for _ in range(SWINGS):
        limit.write_text(str(LOW_KW))
        wait_for(lambda: sum(draws_kw()) <= LOW_KW, "the cut", 60)
        limit.write_text(str(HIGH_KW))
        wait_for(lambda: LOW_KW < sum(draws_kw()) <= HIGH_KW, "the power to be used again", 60)

    powered = [[line["kw"] > 0 for line in boxes.lines if line["bay"] == bay] for bay in BAYS]
    pauses = [max(sum(on for on, _ in groupby(states)) - 1, 0) for states in powered]
    assert max(pauses) <= 5
