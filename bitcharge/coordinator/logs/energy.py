"""Which of a log's numbers could be a session's energy, and which are a meter's readings."""

import math
import re
from collections.abc import Iterator, Mapping
from itertools import permutations

from bitcharge.coordinator.logs import vocabulary
from bitcharge.coordinator.logs.choices import Chooser
from bitcharge.coordinator.logs.sample import Columns, Meters, Sample, known, minus, share, typical
from bitcharge.coordinator.logs.vocabulary import Meaning
from bitcharge.errors import InputError

_MOST_CAR_KWH = 120
_TYPICAL_PERCENT = 40
_MOST_COMPARED, _SHORT_LOG = 30, 12
_LEAST_UNIX_S = 9e8
_LEAST_MATCH = 0.75
_READINGS_FIX = "a meter's readings before and after it with --column energy=START+END"
_METER, _STAND_IN, _SAYS_ENERGY = -2, -1, 2


def find_energy(finder: Chooser, arrival: Columns, used: list[int]) -> Columns:
    sample = finder.sample
    meters = Meters(sample, arrival)
    free = {column: name for column, name in finder.free() if column not in used}
    numeric = [
        column
        for column in sorted(free, key=lambda column: not vocabulary.energy_meaning(free[column]))
        if not vocabulary.is_not_energy(free[column])
        if _has_amounts(sample, column) and typical(sample.numbers(column)) < _LEAST_UNIX_S
    ][:_MOST_COMPARED]
    if not (energy := finder.named.get("energy", ())):
        ranks = _ranks(meters, free, numeric)
        if not (energy := finder.best("energy", ranks)):
            raise finder.missing("energy", "energy delivered", f", or {_READINGS_FIX}")
        if len(energy) == 1 and (
            rivals := _wholes(finder, meters, energy[0], numeric)
            or _beside_percentage(finder, meters, energy[0], [i for i in numeric if (i,) in ranks])
        ):
            raise finder.doubt("energy", energy, *rivals)
    elif len(energy) == 1:
        finder.notices += [
            f"{finder.table.name}: {finder.quoted(energy)} looks like only a part of "
            f"{finder.quoted(whole)}. Check --column energy=NAME."
            for whole in _wholes(finder, meters, energy[0], numeric)
        ]
    else:
        start, end = energy = tuple(sorted(energy, key=lambda i: sum(known(sample.numbers(i)))))
        if share(minus(sample.numbers(end), sample.numbers(start)), -math.inf, -0.011) > 0.1:
            raise InputError(
                f"{finder.table.name}: {finder.quoted(energy)} are not a meter's two readings. If "
                "they are parts of the energy, add a column with their sum, and name that."
            )
    if len(energy) == 1 and meters.only_rises(energy[0]):
        doubt = f"{finder.table.name}: {finder.quoted(energy)} only rises, as a meter does."
        is_large = max(known(sample.numbers(energy[0]))) > _MOST_CAR_KWH
        has_rival = sum(vocabulary.energy_unit(free[i]) is not None for i in numeric) > 1
        if "energy" not in finder.named and (is_large or has_rival):
            raise InputError(
                f"{doubt} Name the energy of each session with --column energy=NAME, "
                f"or {_READINGS_FIX}."
            )
        finder.notices.append(f"{doubt} If it is one, the energies are far too large.")
    return energy


def _wholes(finder: Chooser, meters: Meters, column: int, numeric: list[int]) -> list[Columns]:
    """The columns that are this one plus another, as solar and grid make up a session's energy."""
    numbers = meters.sample.numbers
    small = [i for i in numeric if i != column and max(known(numbers(i))) <= _MOST_CAR_KWH]
    return [
        (whole,)
        for whole in small
        if share(rest := minus(numbers(whole), numbers(column)), -0.011, math.inf) == 1
        if any(i != whole and meters.match(i, rest) >= 0.9 for i in small)
        # A reading at the start and the energy also add up, to the reading at the end.
        if not meters.steps(whole, whole, odds=6)
        if not vocabulary.is_other_energy(finder.table.columns[whole])
    ]


def _beside_percentage(
    finder: Chooser, meters: Meters, column: int, others: list[int]
) -> list[Columns]:
    """The likelier of the others, if the column names no unit and its values suit a percentage."""
    numbers = meters.sample.numbers
    if vocabulary.energy_unit(finder.table.columns[column]) or share(numbers(column), 0, 100) < 1:
        return []

    def decimals(column: int) -> int:
        return max(len(f"{each:.4f}".rstrip("0").split(".")[1]) for each in known(numbers(column)))

    return [
        (other,)
        for other in others
        if other != column and max(known(numbers(other))) <= _MOST_CAR_KWH
        if meters.match(column, numbers(other)) < _LEAST_MATCH
        if decimals(column) < decimals(other) or typical(numbers(column)) > _TYPICAL_PERCENT
    ]


def _ranks(meters: Meters, free: Mapping[int, str], numeric: list[int]) -> dict[Columns, int]:
    """The candidates, ranked as by their names once their values have been heard."""
    sample = meters.sample
    meanings = {
        column: meaning
        for column, name in free.items()
        if (meaning := vocabulary.energy_meaning(name) or _by_unit(sample, column))
    }
    named = {column: rank for column, (role, rank) in meanings.items() if role == "energy"}
    ranks = {column: rank for column, rank in named.items() if _has_amounts(sample, column)}
    if not ranks:
        # A column of broken figures is still the one, and its rows are skipped with reasons.
        ranks = {column: 0 for column, rank in named.items() if rank >= _SAYS_ENERGY}
    sure = [column for column, rank in ranks.items() if rank >= 0]
    is_alone = len(sure) == 1 and ranks[sure[0]] >= _SAYS_ENERGY
    if is_alone and not _may_be_meter(meters, sure[0], numeric):
        return {(sure[0],): ranks[sure[0]]}
    found = dict(_meters(meters, numeric, meanings))
    proven = {column for meter in found if found[meter] for column in meter}
    counted = {c: match for each in found.values() for c, match in each.items() if c not in proven}
    best = [column for column in counted if counted[column] == max(counted.values())]
    pairs = [meter for meter in found if len(meter) == 2 and {*meter} <= meanings.keys()]
    readings = proven.union(*pairs) - {*best}
    ranks = _without_meters(meters, {c: rank for c, rank in ranks.items() if c not in readings})
    if max(ranks.values(), default=_STAND_IN) >= 0:
        return {(c,): rank + 2 * (c in best and rank >= _SAYS_ENERGY) for c, rank in ranks.items()}
    edges = {role: column for column, (role, _) in reversed(meanings.items()) if column in numeric}
    if edges.keys() >= {"meter start", "meter end"}:
        return {(edges["meter start"], edges["meter end"]): 0}
    others = [(column,) for column in best] or (pairs if len(readings) == 2 else [])
    return dict.fromkeys(others or [(c,) for c in ranks if ranks[c] == _STAND_IN], _STAND_IN)


def _may_be_meter(meters: Meters, column: int, numeric: list[int]) -> bool:
    numbers = known(meters.sample.numbers(column))
    if max(numbers, default=0) > _MOST_CAR_KWH or meters.steps(column, column) is not None:
        return True
    # Only in a short log can the totals of several new chargers all stay small.
    return 0 < len(numbers) <= _SHORT_LOG and any(meters.adds_up(i, column) for i in numeric)


def _by_unit(sample: Sample, column: int) -> Meaning | None:
    has_unit = any(re.search(r"\d ?k?Wh$", row.cells[column]) for row in sample.rows[:3])
    return Meaning("energy", _STAND_IN) if has_unit else None


def _has_amounts(sample: Sample, column: int) -> bool:
    """Not percentages, text or zeros alone."""
    numbers = known(sample.numbers(column))
    return any(numbers) and len(numbers) * 3 >= sum(bool(row.cells[column]) for row in sample.rows)


def _meters(
    meters: Meters, numeric: list[int], named: Mapping[int, Meaning]
) -> Iterator[tuple[Columns, dict[int, float]]]:
    """Running totals and pairs of readings, each with the columns that hold what it counted."""
    numbers = meters.sample.numbers
    # Money and minutes are summed too, so a total must be named as energy.
    for total in filter(named.__contains__, numeric):
        yield (total,), {c: _LEAST_MATCH for c in numeric if meters.adds_up(c, total)}
    for start, end in permutations(numeric, 2):
        amounts = minus(numbers(end), numbers(start))
        is_named = start in named and named[start].role == "meter start"
        # Or else the session's energy could pass for the reading at the start.
        is_far_on = is_named or typical(amounts) < typical(numbers(start)) * 2
        if share(amounts, 0, math.inf) >= 0.9 and typical(amounts) > 0 and is_far_on:
            # With one session at each charger nothing rises, but no car takes this much.
            is_large = max(known(numbers(end))) > _MOST_CAR_KWH > max(known(amounts))
            if (
                (rises := meters.steps(start, end, odds=6))
                or is_named
                or (is_large and end in named)
            ):
                matches = {c: meters.match(c, amounts) for c in numeric if c not in (start, end)}
                matches = {c: match for c, match in matches.items() if match >= _LEAST_MATCH}
                if rises or matches:
                    yield (start, end), matches


def _without_meters(meters: Meters, ranks: dict[int, int]) -> dict[int, int]:
    """Beside a session's energy, a total must not win by its name alone."""
    numbers = meters.sample.numbers
    for column, other in permutations(list(ranks), 2):
        extra = minus(numbers(column), numbers(other))
        is_larger = share(extra, 0, math.inf) == 1 and max(known(extra)) > typical(numbers(other))
        if ranks[other] >= 0 and meters.match(column, numbers(other)) < _LEAST_MATCH:
            # The two may differ in their units, so a total need not be the larger number.
            if meters.only_rises(column) and not meters.steps(other, other):
                ranks[column] = _METER
            elif is_larger and ranks[other] >= _SAYS_ENERGY:
                ranks[column] = min(ranks[column], ranks[other])
    return ranks
