"""A driver's profile and time of departure."""

from datetime import datetime

import pytest

from bitcharge.common.process.flags import declared_in
from bitcharge.common.process.profile import read_profile
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.departure import parse_depart
from bitcharge.ev_client.settings import Settings

KNOWN = declared_in(Settings)
PLAIN = 'algo = "search"\nenergy = 20.5\ndepart = "17:30"\nmax_rate = 11\n'


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        ("# Zoë\r" + PLAIN).encode("cp1252"),
        PLAIN.upper(),
        "[driver]\n" + PLAIN.replace("max_rate ", "--max-rate\u00a0"),
        PLAIN.replace('"17:30"', "17:30 # work").replace('"search"', "\u201cSearch\u201d"),
    ],
)
def test_profile_reads_the_same_however_it_was_saved(save, content):
    expected = {"algo": "search", "energy": 20.5, "depart": "17:30", "max_rate": 11}
    assert read_profile(save(content), KNOWN) == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no settings"),
        ("enrgy = 4711", "Did you mean energy"),
        ("algo = 'search'\nenergy = 4711 kWh", "line 2"),
        ("energy = nan", "finite"),
        ("energy = [4711]", "one finite number"),
        ("max_rate = 4711\nMax-Rate = 7", "twice"),
        ('ocpp_password = "4711é"'.encode("cp1252"), "UTF-8"),
    ],
)
def test_bad_profile_is_refused_without_showing_its_values(save, content, cause):
    path = save(content)
    with pytest.raises(InputError, match=cause) as refusal:
        read_profile(path, KNOWN)
    assert "4711" not in str(refusal.value).replace(str(path), "")


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("17:30", 5.5),
        ("5:30 pm", 5.5),
        ("2030-03-30T17:30", 5.5),
        ("30.03.2030 17:30", 5.5),
        ("2030-03-30T17:30:00Z", 6.5),
        # Clocks go forward in the night.
        ("07:00", 18),
        ("12:00", 23),
    ],
)
def test_departure_is_the_next_such_time(machine_in_berlin, text, hours):
    now = datetime(2030, 3, 30, 12)
    for given in (now, now.astimezone()):
        assert parse_depart(text, given) - now.timestamp() == hours * 3600


@pytest.mark.parametrize(
    "text",
    ["", "soon", "25:00", "2030-04-01", "04/05/2030 08:00", "2030-03-30T11:00", "9999-12-31 24:00"],
)
def test_unclear_or_past_departure_is_refused(text):
    with pytest.raises(InputError, match="--depart"):
        parse_depart(text, datetime(2030, 3, 30, 12))
