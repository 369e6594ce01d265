"""What a circuit's limits leave for the cars, beside what its meters show. Free of I/O."""

from collections.abc import Callable, Sequence

from bitcharge.common.site.loads import LINES, TOTAL, UNEVEN
from bitcharge.common.site.wiring import WHOLE, Limit, Limits, Site
from bitcharge.errors import InputError
from bitcharge.station.limits.meter.address import addresses_of
from bitcharge.station.limits.meter.cars import Peak
from bitcharge.station.limits.meter.settings import MeterSettings
from bitcharge.station.limits.meter.source import LAST_WAIT_S, Meter, is_regrouping
from bitcharge.station.limits.present import PresentLimits
from bitcharge.station.protocol.status import Use

UseOf = Callable[[Limit], Use]

# A box that measures has sent a reading of a new car by then.
FIRST_READING_S = 15.0


class MeteredCircuit:
    """It has one meter for its total, or one for each line. `--meter` is the total of `WHOLE`."""

    def __init__(
        self, settings: MeterSettings, site: Site, name: str, urls: Sequence[str], use_of: UseOf
    ) -> None:
        self._settings, self._site, self._name, self._use_of = settings, site, name, use_of
        self.meters = [
            Meter(Limit(name, part), address, settings.stale_after_s)
            for part, address in addresses_of(site, name, urls).items()
        ]
        self.is_grid_total = len(urls) == 1 and len(site.paths[name]) <= 2
        self.ceilings: dict[Limit, int] = {}
        """What the last readings leave for the cars that report."""
        self._least_spare = Peak(FIRST_READING_S)
        """It holds negated values, which makes it a trough."""
        self._left: dict[Limit, int] = {}
        self._imbalance_w: dict[Limit, int] = {}
        """By how much the building loads each line more than its lightest."""
        self._known: set[Limit] = set()
        """The limits for which there has been a reading."""

    def left_of(self, rated: Limits, now_s: float) -> PresentLimits:
        own = {Limit(self._name, part) for part in (TOTAL, *LINES)} & rated.keys()
        limits = {limit: rated[limit] for limit in sorted(own)}
        most_w, faults = self._site.most_w(rated, self._name), []
        balanced_w = self._most_in_balance_w(rated)
        for meter in self.meters:
            limit = meter.limit
            rated_w = limits.setdefault(limit, most_w)
            use = self._use_of(limit)
            if limit.part == TOTAL and Limit(self._name, LINES[0]) in rated:
                use = self._on_one_phase(use, now_s)
            aim_w = self._aim_w(limit, rated_w)
            overload_w = aim_w if balanced_w is None else min(aim_w, balanced_w)
            meter.advance(rated_w, aim_w, overload_w, use, now_s)
        self._left = {limit: self._left_w(limit, rated_w) for limit, rated_w in limits.items()}
        ceilings = {limit: self._ceiling_w(limit, rated_w) for limit, rated_w in limits.items()}
        self.ceilings = {limit: most_w for limit, most_w in ceilings.items() if most_w is not None}
        for meter in self.meters:
            if meter.fault:
                left = meter.address.amount(self._left[meter.limit])
                faults.append(f"{meter.fault}; falling back to {left}")
        return PresentLimits(self._left | self._follow_imbalance(rated), tuple(faults))

    def _most_in_balance_w(self, rated: Limits) -> int | None:
        """A line that reads more is overloaded too, and a car that no report shows may hide why."""
        imbalance_w = rated.get(Limit(self._name, UNEVEN[0]))
        readings_w = [meter.grid_w for meter in self.meters if meter.grid_w is not None]
        if imbalance_w is None or len(readings_w) < len(LINES):
            return None
        return round(min(readings_w) + imbalance_w + self.meters[0].deadband_w)

    def _on_one_phase(self, use: Use, now_s: float) -> Use:
        """A total that guards lines takes the cars that stay unmeasured to use one phase.

        Phases that they leave unused would hide a rise of the building on the line that they use.
        """
        self._least_spare.add(-use.spare_phases_w, now_s)
        spare_w = round(-self._least_spare.value)
        granted_w = use.granted_w and max(0, use.granted_w - spare_w)
        return use._replace(granted_w=granted_w, unmetered_w=use.unmetered_w - spare_w)

    def _aim_w(self, limit: Limit, rated_w: int) -> int:
        surplus = self._settings.surplus_only and self.is_grid_total and limit.part == TOTAL
        return 0 if surplus else rated_w

    def _meters_of(self, limit: Limit) -> list[Meter]:
        return [meter for meter in self.meters if meter.limit == limit] or self.meters

    def _ceiling_w(self, limit: Limit, rated_w: int) -> int | None:
        load_w = 0
        for meter in self._meters_of(limit):
            if meter.others_w is None:
                return None
            load_w += meter.others_w
            if meter.limit != limit:
                # Lost cars lie on the lines in another way than the building is taken to.
                load_w -= self._use_of(meter.limit).reserved_w
        return self._beside_w(limit, rated_w, load_w)

    def _left_w(self, limit: Limit, rated_w: int) -> int:
        meters = self._meters_of(limit)
        loads_w = [meter.load_w for meter in meters if meter.load_w is not None]
        if any(meter.fault for meter in meters):
            fallback_w = self._settings.fallback_w // (1 if limit.part == TOTAL else len(LINES))
            # Losing a meter must never be a way to get more.
            before_w = self._left.get(limit, rated_w) if limit in self._known else rated_w
            return min(fallback_w, rated_w, before_w)
        if len(loads_w) < len(meters):
            # Until the first reading, cars that outlived a restart keep what they have. Nothing
            # new is granted, since that reading could not tell whether it had begun to flow.
            use = self._use_of(limit)
            return rated_w if is_regrouping(use) else min(use.granted_w or 0, rated_w)
        self._known.add(limit)
        left_w = self._beside_w(limit, rated_w, sum(loads_w))
        most_w = self._beside_w(limit, rated_w, sum(meter.least_load_w or 0 for meter in meters))
        if most_w <= left_w:
            return left_w
        # The load may be that of cars which no report shows. It is no reason to raise any car, and
        # none to lower one, so the cars keep their grants as far as the reading allows.
        use = self._use_of(limit)
        return most_w if is_regrouping(use) else max(left_w, min(use.granted_w or 0, most_w))

    def _beside_w(self, limit: Limit, rated_w: int, load_w: int) -> int:
        meter = self.meters[0]
        if limit.part != TOTAL and meter.limit.part == TOTAL:
            # A total does not say which line its load is on, nor which its export relieves.
            load_w = max(0, load_w) // (len(LINES) if meter.address.balanced else 1)
        return max(0, self._aim_w(limit, rated_w) - load_w)

    def _follow_imbalance(self, rated: Limits) -> dict[Limit, int]:
        """The building's own imbalance counts too, but never as room for more of the cars'."""
        limits = [Limit(self._name, part) for part in UNEVEN]
        loads_w = [meter.load_w for meter in self.meters if meter.load_w is not None]
        if limits[0] not in rated or len(loads_w) < len(LINES):
            return {}
        if self._use_of(self.meters[0].limit).waiting_s > LAST_WAIT_S:
            return {}  # Cars that have yet to come back would count as the building's imbalance.
        lightest_w = min(loads_w)
        lightest_soon_w = min(meter.falling_to_w or 0 for meter in self.meters)
        for limit, load_w in zip(limits, loads_w, strict=True):
            # The estimates fall one by one. The first to do so makes no room if the others are due.
            held_w = min(self._imbalance_w.get(limit, 0), load_w - lightest_soon_w)
            self._imbalance_w[limit] = max(load_w - lightest_w, held_w)
        # Below 0, the building alone is out of balance. See `with_balance`.
        return {limit: rated[limit] - self._imbalance_w[limit] for limit in limits}


def metered_circuits(settings: MeterSettings, site: Site, use_of: UseOf) -> list[MeteredCircuit]:
    urls = {name: circuit.meters for name, circuit in site.circuits.items() if circuit.meters}
    if settings.url is not None:
        urls[WHOLE] = (settings.url,)
    found = [MeteredCircuit(settings, site, name, each, use_of) for name, each in urls.items()]
    if not found and (settings.timeout_s, settings.fallback_kw) != (None, None):
        raise InputError(
            "--meter-timeout and --fallback-capacity need --meter, or a meter in the site file"
        )
    if settings.surplus_only and not any(circuit.is_grid_total for circuit in found):
        raise InputError("--surplus-only needs the total watts at the grid: give --meter")
    return found
