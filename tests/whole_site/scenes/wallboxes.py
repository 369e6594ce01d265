"""A wallbox's clock, and its order through a restart."""

import tempfile
from pathlib import Path

from tests.ev_client.wallbox.virtual import VirtualSite
from tests.whole_site.scenes.stage import (
    boxes,
    park,
    plug_in,
)


def a_car_that_comes_as_its_box_takes_our_time_gets_nothing():
    site = VirtualSite(limit_kw=0, lease_s=60)
    bay = site.bay(takes_time=True, reply_delay_s=0.1)
    for _ in range(6):
        bay.frames.clear()
        while not any("Heartbeat" in frame for _, frame in bay.frames):
            site.step(0.37)
        bay.plug_in()
        site.run(3, step_s=0.1)
        bay.unplug()
    assert bay.most_amps == 0


def an_order_outlasts_a_restart_at_the_worst_moment():
    with tempfile.TemporaryDirectory() as folder:
        site = park(["amps = 16"], ["L1"], lease_s=60)
        [bay] = boxes(site, 3, state=Path(folder), ocpp="2.0.1", reply_delay_s=0.4)
        site.run(10)
        plug_in(site, [bay])
        written = len(bay.writes)
        site.until(lambda: len(bay.writes) > written + 1, 90)
        between_renewals_s = bay.writes[-1][0] - bay.writes[-2][0]
        site.run(between_renewals_s - 1)
        bay.kill_client()
        site.run(15)
        bay.start_client()
        site.run(30)
        bay.kill_client()
    assert (bay.amps, bay.stops) == (16, 0)
