"""How much of the site is taken or reserved at one time, and whether more would fit.

Where the record cannot show what the station has set aside, this assumes the most that the manual
allows. So room that is found here is certainly there.
"""

from tests.whole_site.oracle import lines
from tests.whole_site.oracle.history import FOLLOW_S, STEP_S, TAIL_S
from tests.whole_site.oracle.lines import Load
from tests.whole_site.plan import MIN_AMPS, OF_A_BOX, OF_THE_STATION, Kind, Metering

NOTHING = 1e-9
MEASURABLE_AMPS = 4.0
"""A line is freed only while another shows more than this (`ev_client/wallbox`)."""
FALL_S = 10.0 + 2 * STEP_S
DEADBAND_AMPS = 0.6 + 0.2
"""The cars get more once the readings have shown this much room for `FALL_S` (`limits/meter`)."""
UPSETS_THE_ESTIMATE = OF_THE_STATION | {
    Kind.METER_LOST,
    Kind.BUILDING_STEP,
    Kind.BUILDING_NOISE,
    Kind.SUN,
}


def can_be_measured(bay, socket):
    """With no neutral, some cars show the same as another kind (`connector/no_neutral.py`)."""
    if bay.neutral or len(bay.wiring) == 1 or not bay.box.reports_lines:
        return bay.box.reports_lines
    if bay.box.habits.get("meter") == "current":
        return socket.pins == (3 if bay.box.habits.get("meters_n") else 1)
    return socket.pins != 2


def counted_pins(bay, socket):
    """The car's own pins, or all the bay's if its box cannot tell them."""
    return socket.pins if can_be_measured(bay, socket) else len(bay.wiring)


def counted(bay, socket, amps):
    """What a car counts as at this current, once it has charged for long enough."""
    is_exact = not bay.neutral and can_be_measured(bay, socket)
    return Load(bay, counted_pins(bay, socket), amps, is_exact)


class Room:
    def __init__(self, history, at_s, lookback_s=FALL_S):
        """The lowest limits and the highest load of the building in `lookback_s` count."""
        self._history = history
        self._plan = history.plan
        self._at_s = at_s
        self._lately = history.between(at_s - lookback_s, at_s)
        self._trial = history.between(at_s - FOLLOW_S, at_s)
        """A car's other lines stay reserved until it has drawn this long (`ev_client/wallbox`)."""
        self.sockets = self._lately[-1].sockets
        self.reserves = [
            load for place in range(len(self.sockets)) for load in self._reserves(place)
        ]

    def is_in_touch(self, place):
        return not self._history.outages(self._plan.bays[place], self._at_s, self._at_s)

    def held(self, place):
        """What a bay that is in touch holds for its car."""
        bay, socket = self._plan.bays[place], self.sockets[place]
        amps = max(socket.offered_amps, socket.drawn_amps)
        if _has_drawn(self._trial, place):
            return counted(bay, socket, amps)
        return Load(bay, len(bay.wiring), amps)

    def least(self, place):
        """What that bay would hold with its car at the minimum."""
        held = self.held(place)
        # The reading that ends a trial may reach the station a step after the trial's end.
        trial = self._history.between(self._at_s - FOLLOW_S - STEP_S, self._at_s)
        amps = min(held.amps, MIN_AMPS)
        if _has_drawn(trial, place):
            return held._replace(amps=amps)
        return Load(held.bay, len(held.bay.wiring), amps)

    def others(self, place):
        places = range(len(self.sockets))
        return [other for other in places if other != place and self.is_in_touch(other)]

    def has_room_for(self, place):
        """Whether a car's minimum fits, on the lines that it really uses, beside all else."""
        bay = self._plan.bays[place]
        minimum = counted(bay, self.sockets[place], MIN_AMPS)
        return self.fits([minimum], beside=map(self.held, self.others(place)))

    def fits(self, loads, beside=()):
        """Whether every limit that `loads` count against holds, with the reserves and building."""
        loads = [load for load in loads if load.amps]
        everything = [load for load in (*loads, *beside, *self.reserves) if load.amps]
        if self._plan.is_one_total:
            everything = list(map(_on_one_total, everything))
        if loads and not self._fits_the_operator(everything):
            return False
        places = range(len(self._plan.circuits))
        return all(self._fits(place, loads, everything) for place in places)

    def _fits_the_operator(self, everything):
        limits_kw = [each.dimmed_kw for each in self._lately if each.dimmed_kw is not None]
        if not limits_kw:
            return True
        return lines.power_kw(self._plan, lines.phasors(everything)) <= min(limits_kw) + NOTHING

    def _fits(self, place, loads, everything):
        plan = self._plan
        circuits = [moment.circuits[place] for moment in self._lately]
        circuit = min(circuits, key=lambda each: (each.amps, each.kw))
        loads = lines.behind(plan, circuit, loads)
        if not loads:
            return True
        everything = lines.behind(plan, circuit, everything)
        building_amps = self._building_amps(circuit)
        currents = lines.with_building(lines.phasors(everything), building_amps)
        # The cars are not given what an angle to the building would save (`limits/meter`).
        cars_amps = lines.line_amps(lines.phasors(everything))
        lines_amps = (cars_amps[line] + building_amps[line] for line in _lines_of(loads))
        most_amps = max(lines_amps, default=0.0)
        if circuit.amps is not None and most_amps > circuit.amps + NOTHING:
            return False
        if circuit.kw is not None and lines.power_kw(plan, currents) > circuit.kw + NOTHING:
            return False
        return self._is_balanced(circuit, loads, everything)

    def is_balanced(self, loads, beside):
        """Whether the limits on imbalance hold, whatever the others do."""
        plan = self._plan
        everything = [load for load in (*loads, *beside, *self.reserves) if load.amps]
        return all(
            self._is_balanced(
                circuit, lines.behind(plan, circuit, loads), lines.behind(plan, circuit, everything)
            )
            for circuit in plan.circuits
        )

    def _is_balanced(self, circuit, loads, everything):
        if circuit.imbalance_amps is None:
            return True
        uneven_amps = self._uneven_amps(circuit, everything, self._building_amps(circuit))
        judged = _lines_of([load for load in loads if not self._is_even(load)])
        return all(uneven_amps[line] <= circuit.imbalance_amps + NOTHING for line in judged)

    def _building_amps(self, circuit):
        plan = self._plan
        if circuit.parent is not None or plan.metering is Metering.NONE:
            return [0.0] * 3
        buildings = (moment.building_amps for moment in self._lately)
        peaks_amps = [max(each) + DEADBAND_AMPS for each in zip(*buildings, strict=True)]
        unmeasured = [
            Load(bay, len(bay.wiring), max(each.sockets[place].drawn_amps for each in self._lately))
            for place, bay in enumerate(plan.bays)
            if self._may_pass_for_the_building(bay)
        ]
        return lines.line_amps(lines.with_building(lines.phasors(unmeasured), peaks_amps))

    def _may_pass_for_the_building(self, bay):
        """Whether the station cannot safely take this bay's draw off the meter's reading.

        That is so if its box does not measure it. It is also so if the building's load had to be
        found anew while the bay was cut off, since its car may or may not have been drawing.
        """
        history, at_s = self._history, self._at_s
        outages = history.outages(bay, at_s - FALL_S, at_s)
        upsets = (history.during(each.start_s, at_s, UPSETS_THE_ESTIMATE) for each in outages)
        is_blurred = any(set(each) - {outage} for each, outage in zip(upsets, outages, strict=True))
        # With no neutral, currents alone may not show what returns through the last line.
        is_open = bay.box.habits.get("meter") == "current" and not self._can_be_measured(bay)
        return is_blurred or is_open or not bay.box.reports_lines

    def _uneven_amps(self, circuit, loads, building_amps):
        """The building's imbalance counts, but never as room for the cars' (`limits/meter`)."""
        plan = self._plan
        uneven = [load for load in loads if not self._is_even(load)]
        uneven_amps = lines.added_in_full(uneven)
        holding = {load.bay: load.amps for load in uneven if load not in self.reserves}
        balancing = [
            load._replace(amps=min(load.amps, holding[load.bay]))
            for load in lines.drawn(plan, self._lately[-1])
            if load.bay in holding and self._can_be_measured(load.bay) and load.pins < 3
        ]
        lightest_amps = min(lines.added_in_full(balancing))
        lightest_amps += min(min(lines.building_on(circuit, each)) for each in self._lately)
        parts = zip(uneven_amps, building_amps, strict=True)
        return [amps + building - lightest_amps for amps, building in parts]

    def _can_be_measured(self, bay):
        return can_be_measured(bay, self.sockets[self._plan.bays.index(bay)])

    def _is_even(self, load):
        """Whether it is a three-phase car, of which its box can show as much."""
        socket = self.sockets[self._plan.bays.index(load.bay)]
        is_shown = can_be_measured(load.bay, socket) and load not in self.reserves
        return is_shown and load.pins == socket.pins == 3

    def _reserves(self, place):
        """What may be set aside for a bay, besides what it holds while it is in touch."""
        history, at_s = self._history, self._at_s
        bay = self._plan.bays[place]
        everything = Load(bay, len(bay.wiring), bay.max_amps)
        # An equal share is kept for a bay even while it is empty (`docs/troubleshooting.md`).
        if history.is_on_equal_share(bay, at_s):
            return [everything]
        found = []
        socket = self.sockets[place]
        if bay.box.habits.get("pools_watts") and not self.is_in_touch(place):
            # Such a box may give more than was meant, and nobody can tell it otherwise.
            found.append(Load(bay, socket.pins, socket.drawn_amps))
        for mishap in history.outages(bay, 0, at_s):
            if at_s <= self._reserved_until_s(bay, mishap):
                found.append(self._share_when_lost(place, mishap))
            if at_s <= mishap.end_s + FOLLOW_S + 2 * STEP_S:
                found.append(everything._replace(amps=bay.fallback_amps))
            # A box that is found charging may be under no limit, until it has followed the first.
            is_just_back = mishap.end_s <= at_s <= mishap.end_s + TAIL_S
            if is_just_back and mishap.kind is Kind.CRASH and self.sockets[place].car is not None:
                found.append(everything)
        if not found:
            return []
        return [Load(bay, max(load.pins for load in found), max(load.amps for load in found))]

    def _reserved_until_s(self, bay, mishap):
        lease_end_s = mishap.start_s + self._history.lease_and_tail_s + 2 * STEP_S
        back_s = mishap.end_s + TAIL_S + 2 * STEP_S
        if mishap.kind in OF_A_BOX:
            # Unless it has been checked, a box that is offline keeps its share until it is back.
            return min(lease_end_s, back_s) if bay.box.owner.boxes_checked else back_s
        if mishap.kind is Kind.CRASH and not self._hands_back(bay, mishap):
            return lease_end_s
        return mishap.start_s if mishap.kind in OF_THE_STATION else min(lease_end_s, back_s)

    def _hands_back(self, bay, crash):
        """A new process hands back no more of the reserve than it holds (`docs/protocol.md`)."""
        place = self._plan.bays.index(bay)
        moments = self._history.between(crash.start_s, crash.end_s + STEP_S)
        has_held_on = all(moment.sockets[place].offered_amps for moment in moments)
        return bay.box.owner.keeps_state and has_held_on

    def _share_when_lost(self, place, mishap):
        bay = self._plan.bays[place]
        earlier = self._history.outages(bay, mishap.start_s, mishap.start_s)
        if any(each.kind is Kind.FREEZE for each in earlier):
            # A frozen ev-client knows only what the bay held before.
            return Load(bay, len(bay.wiring), bay.max_amps)
        moments = self._history.between(mishap.start_s - 3 * TAIL_S, mishap.start_s + STEP_S)
        if all(moment.sockets[place].car is None for moment in moments):
            return Load(bay, 0, 0)
        # While anything moves, a bay may have claimed more than it has yet been offered.
        offers = {tuple(socket.offered_amps for socket in moment.sockets) for moment in moments}
        cars = {tuple(socket.car for socket in moment.sockets) for moment in moments}
        if len(offers) > 1 or len(cars) > 1:
            return Load(bay, len(bay.wiring), bay.max_amps)
        return Load(bay, len(bay.wiring), moments[0].sockets[place].offered_amps)


def _has_drawn(moments, place):
    return all(each.sockets[place].drawn_amps > MEASURABLE_AMPS for each in moments)


def _lines_of(loads):
    return [line for line, current in enumerate(lines.phasors(loads)) if current]


def _on_one_total(load):
    """Without a site file, a car counts for no less than the minimum of all three phases."""
    if load.pins * load.amps >= 3 * MIN_AMPS:
        return load
    return Load(load.bay, 3, MIN_AMPS)
