"""Silent drivers, with more cars than minimums and a limit that wavers."""

from itertools import groupby

from tests.whole_site.plan import Kind, Mishap
from tests.whole_site.play import play
from tests.whole_site.small_plans import site, with_one_owner

CARS = 4
SWINGS = 8
DIP_S = 20
# Three minimums of 6 A fit under the one, and two under the other.
HIGH_AMPS = 18.8
LOW_AMPS = 16.7
FIRST_DIP_S = 100


def drawn_amps_before(record, at_s):
    last = [moment for moment in record.moments if moment.at_s < at_s][-1]
    return sum(socket.drawn_amps for socket in last.sockets)


def pauses_of(record, place):
    is_charging = (moment.sockets[place].drawn_amps > 0 for moment in record.moments)
    spells = sum(is_on for is_on, _ in groupby(is_charging))
    return max(spells - 1, 0)


def test_a_wavering_limit_pauses_each_car_once_at_most():
    starts_s = [FIRST_DIP_S + 2 * DIP_S * swing for swing in range(SWINGS)]
    share = LOW_AMPS / HIGH_AMPS
    dips = [Mishap(Kind.LOWER_LIMIT, at_s, at_s + DIP_S, "main", share) for at_s in starts_s]
    plan = site(HIGH_AMPS, [(20, 3)] * CARS, *dips, end_s=dips[-1].end_s + DIP_S)
    record = play(with_one_owner(plan))

    assert drawn_amps_before(record, FIRST_DIP_S) == 18
    for dip in dips:
        assert drawn_amps_before(record, dip.end_s) <= LOW_AMPS
        assert LOW_AMPS < drawn_amps_before(record, dip.end_s + DIP_S) <= HIGH_AMPS
    pauses = [pauses_of(record, place) for place in range(CARS)]
    # A car rests briefly after its first stop, and after the second for longer than this run.
    assert max(pauses) <= 1, pauses
    assert sum(pauses) < CARS, pauses
