import json
import stat

import pytest
import zmq

from bitcharge.common.wire import keys
from bitcharge.common.wire.messages import Call, Report
from bitcharge.common.wire.tally import tally_bytes
from bitcharge.common.wire.transport import Address, EvSockets
from bitcharge.errors import InputError
from tests.support import decode_broadcast, encode, run, wait_for


@pytest.fixture
def folder(tmp_path):
    keys.create_station_keys(tmp_path / "keys")
    return tmp_path / "keys"


def enrolled(folder, name):
    keys.enrol(folder, name, folder.parent / f"{name}.key")
    return folder.parent / f"{name}.key"


def test_the_commands_make_secrets_that_only_their_owner_can_read_and_never_replace_one(tmp_path):
    assert run("station", "keygen", cwd=tmp_path, umask=0).returncode == 0
    assert run("station", "enrol", "bay-1", cwd=tmp_path, umask=0).returncode == 0
    secrets = [tmp_path / "keys" / "station.secret", tmp_path / "bay-1.key"]
    before = [path.read_bytes() for path in secrets]
    assert [stat.S_IMODE(path.stat().st_mode) for path in secrets] == [0o600, 0o600]
    assert "Kept" in run("station", "keygen", "keys", cwd=tmp_path).stdout
    assert run("station", "enrol", "bay-1", cwd=tmp_path).returncode == 2
    assert [path.read_bytes() for path in secrets] == before


@pytest.mark.parametrize("name", ["../outside", "", ".hidden", "a b"])
def test_a_name_that_is_no_plain_file_name_is_refused(folder, name):
    with pytest.raises(InputError, match="cannot name a charger"):
        keys.enrol(folder, name, folder / "out.key")


def test_a_key_file_reads_the_same_after_an_editor_saved_it_and_damage_is_named(folder):
    path = enrolled(folder, "bay-1")
    key, text = keys.read_charger_key(path), path.read_text()
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(text.replace("\n", "\r\n"), encoding)
        assert keys.read_charger_key(path) == key
    for damaged in (text[:60], "[]", json.dumps({"format": 1, "public": key.public})):
        path.write_text(damaged)
        with pytest.raises(InputError, match=r"bay-1\.key: damaged"):
            keys.read_charger_key(path)


def test_only_enrolled_chargers_get_power_and_the_others_are_told_why(site, folder, tmp_path):
    keys.create_station_keys(tmp_path / "other")
    unknown_key, good_key = enrolled(folder, "unknown"), enrolled(folder, "good")
    listing = (folder / "chargers" / "unknown.public").read_bytes()
    keys.revoke(folder, "unknown")
    station = site.station("--keys", folder, "--capacity", 22)
    good = site.ev("--key", good_key)
    wait_for(lambda: good.kw == 11, "power for the enrolled charger")
    outsiders = {
        "does not know this charger's key": site.ev("--key", unknown_key),
        "wrong station key": site.ev("--key", enrolled(tmp_path / "other", "stranger")),
        "give this charger its --key": site.ev(),
        "another ev-client is using this key": site.ev("--key", good_key),
    }
    for reason, ev in outsiders.items():
        wait_for(lambda reason=reason, ev=ev: reason in ev.log, reason)
    wait_for(lambda: "not enrolled" in station.log)
    assert site.peak_kw() == 11

    (folder / "chargers" / "unknown.public").write_bytes(listing)
    wait_for(lambda: site.total_kw() == 22, "the newly enrolled charger, without any restart")


def test_a_revoked_key_stops_working_without_a_restart(site, folder):
    files = [enrolled(folder, name) for name in ("revoked", "kept")]
    site.station("--keys", folder, "--capacity", 11, "--lease", 3)
    revoked, kept = (site.ev("--key", path) for path in files)
    wait_for(lambda: min(revoked.kw, kept.kw) > 5, "two shares")
    assert run("station", "revoke", "revoked", "--keys", folder).returncode == 0
    wait_for(lambda: kept.kw == 11 and revoked.kw == 0, "the revoked charger's share to move")
    assert "has been revoked" in revoked.log
    assert site.peak_kw() <= 11


def test_an_enrolled_charger_cannot_answer_for_another(site, folder):
    honest_key, other_key = enrolled(folder, "honest"), enrolled(folder, "other")
    station = site.station("--keys", folder, "--capacity", 7)
    honest = site.ev("--key", honest_key)
    wait_for(lambda: honest.kw > 6.9, "power")
    with zmq.Context() as context:
        address = Address("127.0.0.1", site.port)
        sockets = EvSockets(context, address, keys.read_charger_key(other_key), 0.1)

        def reported():
            if (data := sockets.receive()) and isinstance(call := decode_broadcast(data), Call):
                sockets.send(
                    encode(Report(call.run, b"anything", call.round, bytes(tally_bytes(1))))
                )
            return "from outside the roster" in station.log

        try:
            wait_for(reported, "the station to say so")
        finally:
            sockets.close()
    assert 6.9 < honest.kw <= 7
