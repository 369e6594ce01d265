"""What a circuit's limits leave for the cars, beside what its meters show. Free of I/O."""

from collections.abc import Sequence

from bitcharge.common.site.loads import LINES, TOTAL
from bitcharge.common.site.wiring import WHOLE, Limit, Limits, Site
from bitcharge.errors import InputError
from bitcharge.station.limits.meter.address import addresses_of
from bitcharge.station.limits.meter.imbalance import Imbalance
from bitcharge.station.limits.meter.settings import MeterSettings
from bitcharge.station.limits.meter.source import Meter, is_regrouping
from bitcharge.station.limits.meter.windows import Trough
from bitcharge.station.limits.present import PresentLimits
from bitcharge.station.protocol.status import Use, UseOf

# A box that measures has sent a reading of a new car by then.
FIRST_READING_S = 15.0


class MeteredCircuit:
    """It has one meter for its total, or one for each line. `--meter` is the total of `WHOLE`."""

    def __init__(
        self, settings: MeterSettings, site: Site, name: str, urls: Sequence[str], use_of: UseOf
    ) -> None:
        self.meters = [
            Meter(Limit(name, part), address, settings.stale_after_s)
            for part, address in addresses_of(site, name, urls).items()
        ]
        # The path of a circuit with no parent holds itself and `WHOLE`.
        self.is_grid_total = len(urls) == 1 and len(site.paths[name]) <= 2
        self.left = PresentLimits({})
        """What the limits leave for the cars, beside the estimate of the building."""
        self.ceilings: Limits = {}
        """What the last readings leave for the cars that report."""
        self.building: Limits = {}
        """What the building surely takes of each limit, where that is more than noise."""
        self._settings = settings
        self._site = site
        self.name = name
        self._use_of = use_of
        self._imbalance = Imbalance(name, self.meters, use_of)
        self._least_spare_phases = Trough(FIRST_READING_S)
        self._ever_read: set[Limit] = set()
        """The limits for which there has been a reading."""
        self._most_import_w: int | None = None

    def limit_import(self, most_w: int | None) -> None:
        """The cars may take this much from the grid, and what the meters show spare on top."""
        self._most_import_w = most_w

    def advance(self, rated: Limits, now_s: float) -> None:
        """Take in the meters' readings, and bring `left`, `ceilings` and `building` up to date."""
        guarded = self._guarded(rated)
        uses = self._advance_meters(rated, guarded, now_s)
        left = {}
        ceilings = {}
        building = {}
        for limit, rated_w in guarded.items():
            if all(meter.load_w is not None for meter in self._meters_of(limit)):
                self._ever_read.add(limit)
            left[limit] = self._left_w(limit, rated_w)
            ceiling_w = self._ceiling_w(limit, rated_w)
            if ceiling_w is not None:
                ceilings[limit] = ceiling_w
            building_w = self._building_w(limit, rated_w, uses, now_s)
            if building_w > self.meters[0].deadband_w:
                building[limit] = building_w
        faults = tuple(
            f"{meter.fault}; falling back to {meter.address.amount(left[meter.limit])}"
            for meter in self.meters
            if meter.fault
        )
        self.left = PresentLimits({**left, **self._imbalance.advance(rated, now_s)}, faults)
        self.ceilings = ceilings
        self.building = building

    def _guarded(self, rated: Limits) -> Limits:
        """The limits that the meters guard. A meter without one gets the most that fits."""
        stated = {Limit(self.name, part) for part in (TOTAL, *LINES)} & rated.keys()
        guarded = {limit: rated[limit] for limit in sorted(stated)}
        most_w = self._site.most_w(rated, self.name)
        for meter in self.meters:
            guarded.setdefault(meter.limit, most_w)
        return guarded

    def _advance_meters(self, rated: Limits, guarded: Limits, now_s: float) -> dict[Limit, Use]:
        """Return the cars' use that each meter went by."""
        uses = {meter.limit: self._use_of(meter.limit) for meter in self.meters}
        total = Limit(self.name, TOTAL)
        if total in uses and Limit(self.name, LINES[0]) in rated:
            self._least_spare_phases.add(uses[total].spare_phases_w, now_s)
            uses[total] = self._on_one_phase(uses[total])
        balanced_w = self._imbalance.most_reading_w(rated)
        for meter in self.meters:
            rated_w = guarded[meter.limit]
            aim_w = self._aim_w(meter.limit, rated_w)
            bounds_w = (aim_w, balanced_w, self._most_dimmed_reading_w(meter))
            overload_w = min(bound_w for bound_w in bounds_w if bound_w is not None)
            meter.advance(rated_w, aim_w, overload_w, uses[meter.limit], now_s)
        return uses

    def _most_dimmed_reading_w(self, meter: Meter) -> int | None:
        """While dimmed cars count on a surplus, a site that imports more than they may has less."""
        if self._most_import_w is None or sum(each.load_w or 0 for each in self.meters) >= 0:
            return None
        others_w = sum(each.grid_w or 0 for each in self.meters if each is not meter)
        return round(self._most_import_w - others_w)

    def _on_one_phase(self, use: Use) -> Use:
        """A total that guards lines takes the cars that stay unmeasured to use one phase.

        Phases that they leave unused would hide a rise of the building on the line that they use.
        """
        spare_w = round(self._least_spare_phases.value)
        granted_w = None if use.granted_w is None else max(0, use.granted_w - spare_w)
        return use._replace(granted_w=granted_w, unmetered_w=use.unmetered_w - spare_w)

    def _is_for_surplus(self, limit: Limit) -> bool:
        return self._settings.surplus_only and self.is_grid_total and limit.part == TOTAL

    def _aim_w(self, limit: Limit, rated_w: int) -> int:
        return 0 if self._is_for_surplus(limit) else rated_w

    def _meters_of(self, limit: Limit) -> list[Meter]:
        """A limit with no meter of its own goes by the sum of the others."""
        return [meter for meter in self.meters if meter.limit == limit] or self.meters

    def _ceiling_w(self, limit: Limit, rated_w: int) -> int | None:
        load_w = 0
        for meter in self._meters_of(limit):
            others_w = meter.others_w
            if others_w is None:
                return None
            load_w += others_w
            if meter.limit != limit:
                # Lost cars lie on the lines in another way than the building is taken to.
                load_w -= self._use_of(meter.limit).reserved_w
        return self._beside_w(limit, rated_w, load_w)

    def _building_w(self, limit: Limit, rated_w: int, uses: dict[Limit, Use], now_s: float) -> int:
        if self._is_for_surplus(limit):
            return 0
        load_w = 0
        for meter in self._meters_of(limit):
            sure_w = meter.sure_load_w(uses[meter.limit], now_s)
            if sure_w is None:
                return 0
            load_w += sure_w
        return rated_w - self._beside_w(limit, rated_w, load_w)

    def _left_w(self, limit: Limit, rated_w: int) -> int:
        meters = self._meters_of(limit)
        if any(meter.fault for meter in meters):
            return self._fallback_w(limit, rated_w)
        loads_w = [meter.load_w for meter in meters if meter.load_w is not None]
        if len(loads_w) < len(meters):
            # Until the first reading, cars that outlived a restart keep what they have. Nothing
            # new is granted, since that reading could not tell whether it had begun to flow.
            return self._kept_w(limit, 0, rated_w)
        least_w = self._beside_w(limit, rated_w, sum(loads_w))
        most_w = self._beside_w(limit, rated_w, sum(meter.least_load_w or 0 for meter in meters))
        if most_w <= least_w:
            return least_w
        # The load may be that of cars which no report shows. It is no reason to raise any car, and
        # none to lower one.
        return self._kept_w(limit, least_w, most_w)

    def _kept_w(self, limit: Limit, least_w: int, most_w: int) -> int:
        """The limit within these bounds under which the cars keep their grants, and get no more."""
        use = self._use_of(limit)
        if is_regrouping(use):
            return most_w
        return max(least_w, min(use.granted_w or 0, most_w))

    def _fallback_w(self, limit: Limit, rated_w: int) -> int:
        fallback_w = self._settings.fallback_w
        if limit.part != TOTAL:
            fallback_w //= len(LINES)
        if limit in self._ever_read:
            # Losing a meter must never be a way to get more.
            fallback_w = min(fallback_w, self.left.limits.get(limit, rated_w))
        return min(fallback_w, rated_w)

    def _beside_w(self, limit: Limit, rated_w: int, load_w: int) -> int:
        """What the limit leaves beside this load on its meters."""
        meter = self.meters[0]
        if limit.part != TOTAL and meter.limit.part == TOTAL:
            # A total does not say which line its load is on, nor which its export relieves.
            load_w = max(0, load_w)
            if meter.address.balanced:
                load_w //= len(LINES)
        return max(0, self._aim_w(limit, rated_w) - load_w)


def metered_circuits(
    settings: MeterSettings, site: Site, use_of: UseOf, has_grid_limit: bool = False
) -> list[MeteredCircuit]:
    urls = {name: circuit.meters for name, circuit in site.circuits.items() if circuit.meters}
    if settings.url is not None:
        urls[WHOLE] = (settings.url,)
    found = [MeteredCircuit(settings, site, name, each, use_of) for name, each in urls.items()]
    has_idle_timeout = settings.timeout_s is not None and not has_grid_limit
    if not found and (has_idle_timeout or settings.fallback_kw is not None):
        raise InputError(
            "--meter-timeout and --fallback-capacity need --meter, or a meter in the site file"
        )
    if settings.surplus_only and not any(circuit.is_grid_total for circuit in found):
        raise InputError("--surplus-only needs the total watts at the grid: give --meter")
    return found


def at_the_connection(site: Site, metered: Sequence[MeteredCircuit]) -> MeteredCircuit | None:
    """What a meter further down exports, the rest of the site may use up."""
    by_name = {circuit.name: circuit for circuit in metered}
    roots = [name for name, circuit in site.circuits.items() if circuit.parent == WHOLE]
    return by_name.get(WHOLE) or (by_name.get(roots[0]) if len(roots) == 1 else None)


def surplus_w(loads_w: Sequence[int | None]) -> int:
    """A meter that has failed has no load. Lines offset each other, as on the operator's meter."""
    known_w = [load_w for load_w in loads_w if load_w is not None]
    return max(0, -sum(known_w)) if len(known_w) == len(loads_w) else 0
