"""Today's ev-client, started in virtual time on a store of the release."""

from tests.ev_client.wallbox.virtual import EPOCH_S, VirtualSite
from tests.releases.frozen import RELEASE, records_in

AWAY_S = 2.0
# A need from the flags is taken up only if they still give the same.
WISHES = {"pausing": {"energy_kwh": 12.0, "depart_s": 1_800_020_000.0}}


def stopped_client(box_id, folder):
    """A site with that box, at a moment just after the release last saved in `folder`."""
    saved_unix_s = max(record.get("unix_s", 0) for record in records_in(folder).values())
    site = VirtualSite(60, lease_s=60, wiring=(RELEASE / "bays.toml").read_text())
    unused = folder.with_name("unused")
    client = site.box(box_id, WISHES.get(box_id), state=unused)
    client.kill_client()
    # The next start reads the release's store in place of the one just written.
    unused.rename(folder.with_name("discarded"))
    unused.symlink_to(folder)
    site.now_s = saved_unix_s - EPOCH_S + AWAY_S
    return site, client
