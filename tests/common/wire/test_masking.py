import random

import pytest

from bitcharge.common.wire.masking import BLOCK_ROUNDS, Masker, is_usable_key
from bitcharge.common.wire.messages import Roster
from bitcharge.common.wire.tally import pack, unpack_sum

RUN = b"r" * 8


def fleet(count):
    draw = random.Random(count)
    maskers = [Masker(draw.randbytes(32)) for _ in range(count)]
    roster = Roster(RUN, b"".join(sorted(masker.key for masker in maskers)))
    for masker in maskers:
        masker.use(roster)
    return maskers


def masked_sum(maskers, tallies, number):
    return sum(
        int.from_bytes(masker.mask(pack(tally), number), "little")
        for masker, tally in zip(maskers, tallies, strict=True)
    )


@pytest.mark.parametrize("count", [1, 2, 3, 21, 22, 60])
def test_masks_cancel_exactly_in_the_sum(count):
    maskers, draw = fleet(count), random.Random(0)
    for number in (1, 2, BLOCK_ROUNDS - 1, BLOCK_ROUNDS, 2**40):
        tallies = [(draw.randrange(10**8), 5, 6, 7, 8, 9, 10, 1, 0) for _ in maskers]
        total = unpack_sum(masked_sum(maskers, tallies, number), count)
        assert total[:9] == tuple((sum(figure),) for figure in zip(*tallies, strict=True))


def test_a_sum_with_one_report_missing_is_recognised():
    maskers = fleet(30)
    assert unpack_sum(masked_sum(maskers[1:], [(0,) * 9] * 29, 1), 30) is None


def test_a_round_is_never_masked_twice_even_under_a_new_roster():
    first, second, third = fleet(3)
    first.mask(1, 5)
    first.use(Roster(RUN, b"".join(sorted([first.key, second.key]))))
    for number in (5, 4):
        with pytest.raises(ValueError, match="no unused mask"):
            first.mask(2, number)
    assert third.mask(0, 5) != third.mask(0, 6)


@pytest.mark.parametrize("kind", ["omits", "repeats", "zero"])
def test_a_roster_that_would_not_hide_us_is_void(kind):
    own, other = fleet(2)
    keys = {
        "omits": [other.key],
        "repeats": [own.key, other.key, other.key],
        "zero": [own.key, bytes(32)],
    }[kind]
    own.use(Roster(RUN, b"".join(sorted(keys))))
    assert own.epoch is None


def test_a_key_that_gives_no_secret_is_recognised():
    assert is_usable_key(fleet(1)[0].key)
    assert not is_usable_key(bytes(32))
