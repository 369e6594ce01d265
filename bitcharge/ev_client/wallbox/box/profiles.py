"""Charging profiles: the forms that a limit can be written in, and which of them a box takes."""

import math
from dataclasses import dataclass, field
from itertools import product

from bitcharge.ev_client.wallbox.commands import (
    ABSOLUTE,
    CEILING,
    DEFAULT,
    RECURRING,
    RELATIVE,
    TRANSACTION,
    WHOLE_BOX,
    Form,
    Profile,
)
from bitcharge.ev_client.wallbox.connector.offers import Order
from bitcharge.ev_client.wallbox.settings import Rating

# A schedule that starts in the box's future would not apply at once.
BACKDATE_S = 60
# Further back than any clock that we allow for.
FAR_BACKDATE_S = 2 * 86_400
# For a box that does not say how many periods a schedule may have: an order and its closing zero.
ASSUMED_PERIODS = 2


@dataclass
class Traits:
    """What has been found out about a box, by asking and by trying."""

    model: str = ""
    """With its firmware's version. What was learnt holds only for that."""
    is_read: bool = False
    """Whether it has been asked for its settings since it booted."""
    units: tuple[str, ...] = ("A", "W")
    max_periods: int = ASSUMED_PERIODS
    top_level: int | None = None
    sample_interval_s: int = 60
    measurands: tuple[str, ...] = ()
    """Those that it samples. A back end may have chosen some."""
    hold: Form | None = None
    """The form in which it last took the hold: the zero that applies whenever no order does."""
    held: set[int] = field(default_factory=set)
    """The connectors on which it has taken that since it booted."""
    tidy: bool = False
    """Whether profiles from before our time have been cleared."""
    overriding: bool = False
    """Some could not be cleared, so ours must outrank them."""
    refused: set[Form] = field(default_factory=set)
    accepted: set[Form] = field(default_factory=set)
    forgets: bool = False
    """It has been seen to charge without a limit after a reboot."""
    pools_watts: bool = False
    """It has been seen to put all of a limit in watts on the phases that the car uses."""

    def restore(
        self, model: str, overriding: bool, forgets: bool, hold: Form | None, refused: set[Form]
    ) -> None:
        self.model = model
        self.overriding = overriding
        self.forgets = forgets
        self.hold = hold
        self.refused = refused

    def restore_holds(self, connectors: set[int]) -> None:
        self.held = connectors
        self.tidy = True

    def boot(self, model: str) -> None:
        self.model = model
        self.held = set()
        self.is_read = False

    def learn_settings(
        self,
        units: tuple[str, ...],
        max_periods: int | None,
        top_level: int | None,
        sample_interval_s: int | None,
        measurands: tuple[str, ...],
    ) -> None:
        """A number that the box has not given is None, and stays as it was."""
        self.is_read = True
        self.units = units
        self.measurands = measurands
        if max_periods is not None:
            self.max_periods = max_periods
        if top_level is not None:
            self.top_level = top_level
        if sample_interval_s is not None:
            self.sample_interval_s = sample_interval_s

    def took_hold(self, form: Form, connectors: set[int]) -> None:
        self.hold = form
        self.held = self.held | connectors

    def mark_tidy(self) -> None:
        self.tidy = True

    def outrank_others(self) -> None:
        self.overriding = True
        self.hold = None

    def note_hold_outranked(self) -> None:
        """A stranger's profile lets a car draw, so the box has to be cleared again."""
        self.outrank_others()
        self.tidy = False

    def note_forgetful(self) -> None:
        self.forgets = True

    def note_pools_watts(self) -> None:
        self.pools_watts = True

    def note_accepted(self, form: Form) -> None:
        self.accepted.add(form)

    def note_refused(self, form: Form) -> None:
        self.refused.add(form)

    def forget_refusals(self) -> None:
        self.refused.clear()

    def samples(self, measurands: tuple[str, ...]) -> None:
        self.measurands = measurands

    def samples_every(self, interval_s: int) -> None:
        self.sample_interval_s = interval_s

    @property
    def _levels(self) -> list[int]:
        top = self.top_level or 0
        return list(dict.fromkeys((top, 0, 1) if self.overriding else (0, 1, top)))

    def hold_forms(self, single: bool) -> list[Form]:
        """Safest first: a Relative one needs no clock. `single` is a box of one connector."""
        kinds = ((RELATIVE, False), (ABSOLUTE, True), (ABSOLUTE, False), (RECURRING, False))
        forms = [
            Form(purpose, True, kind, unit, level, from_1970=early)
            for purpose in ((DEFAULT, CEILING) if single else (DEFAULT,))
            for level, (kind, early), unit in product(self._levels, kinds, self.units)
        ]
        return sorted(forms, key=lambda form: form != self.hold)

    def order_forms(self, single: bool, fallback: bool) -> list[Form]:
        """Safest first: one that ends with its transaction, at a stated time, in a zero."""
        hold = self.hold if self.held else None
        places = _places(hold, single)
        units = dict.fromkeys((hold.unit, *self.units) if hold else self.units)
        levels = dict.fromkeys((hold.level, *self._levels) if hold else self._levels)
        endings = (True, False) if self.max_periods > 1 else (False,)
        forms = [
            Form(purpose, whole_box, kind, unit, level, closing)
            for level, unit, (purpose, whole_box) in product(levels, units, places)
            for kind, closing in product((ABSOLUTE, RELATIVE, RECURRING), endings)
            if kind != RECURRING or purpose == TRANSACTION
        ]
        if fallback and self.max_periods > 2:
            # A Relative one might be counted from an earlier time, and a default outlasts its car.
            for form in list(forms):
                if form.closing and form.purpose == TRANSACTION and form.kind == ABSOLUTE:
                    forms.insert(forms.index(form), form._replace(falls_back=True))
        return sorted(forms, key=lambda form: not self.can_end(form))

    def lies_over_hold(self, form: Form) -> bool:
        """Whether the hold applies again when a profile in this form runs out."""
        if form.purpose == TRANSACTION:
            return bool(self.held)
        return not form.whole_box and WHOLE_BOX in self.held

    def can_end(self, form: Form) -> bool:
        return form.closing or self.lies_over_hold(form)

    def needs_duration(self, form: Form) -> bool:
        """Otherwise the closing zero lasts, and stops the car even if the box has lost the hold."""
        if not self.lies_over_hold(form):
            return False
        if not form.closing:
            return True
        # A box that has not said otherwise may read only the first period. The other kinds of
        # profile could begin again.
        zero_is_sure = self.max_periods > ASSUMED_PERIODS and form.kind == ABSOLUTE
        return form.purpose == TRANSACTION and not zero_is_sure


def _places(hold: Form | None, single: bool) -> list[tuple[str, bool]]:
    """Where an order can go: its purpose, and whether it is for the whole box."""
    if hold and hold.purpose == CEILING:
        # Nothing can give more than a ceiling, so the order has to replace it.
        return [(CEILING, True)]
    places = [(TRANSACTION, False), (DEFAULT, False)]
    if single:
        places.append((DEFAULT, True))
    return places


def describe(form: Form) -> str:
    return f"{form.purpose}, {form.kind}, in {form.unit}, at stack level {form.level}"


def hold_profile(form: Form, connector: int, phases: int, unix_s: float) -> Profile:
    start_s = 0.0 if form.from_1970 else unix_s - FAR_BACKDATE_S
    return Profile(form, connector, phases, ((0, 0),), start_s)


def order_profile(
    order: Order, form: Form, connector: int, rating: Rating, start_s: float, expires: bool
) -> Profile:
    """`start_s` is the start of its schedule, in elapsed time like the order's end."""
    periods = [(0, _limit(order, form, rating))]
    duration_s = None
    if order.end_s < math.inf:
        length_s = max(1, math.floor(order.end_s - start_s + 1e-3))
        if form.closing:
            periods.append((length_s, 0))
        if expires:
            duration_s = length_s + 1 if form.closing else length_s
    connector = WHOLE_BOX if form.whole_box else connector
    return Profile(form, connector, order.phases, tuple(periods), start_s, duration_s)


def with_fallback(profile: Profile, fallback: Order, rating: Rating, from_s: float) -> Profile:
    """`from_s` is on the same clock as the profile's start."""
    after_s = max(math.ceil(from_s - profile.start_s), profile.periods[-1][0] + 1)
    last = (after_s, _limit(fallback, profile.form, rating))
    return profile._replace(periods=(*profile.periods, last), duration_s=None)


def _limit(order: Order, form: Form, rating: Rating) -> int:
    return order.amps if form.unit == "A" else rating.watts(order.amps, order.phases)
