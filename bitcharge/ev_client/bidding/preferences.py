"""One driver's private settings, checked, with defaults for whatever was left out."""

import math
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from numbers import Real
from typing import Annotated

from bitcharge.common.process.flags import (
    LAB,
    Flag,
    Group,
    Number,
    Text,
    Use,
    given_flags,
    own_flags,
)
from bitcharge.common.units import MAX_RATE_KW
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.ops import SCALAR, Ops
from bitcharge.ev_client.bidding.rules import Rule, Tuning, named_rule, rule_remarks, rule_title
from bitcharge.ev_client.bidding.rules.base import RULE, tuning_flag
from bitcharge.ev_client.bidding.turns import DEFAULT_DWELL_S
from bitcharge.ev_client.bidding.utilities import SHAPE, Utility, named_utility, utility_parameters

NEED = Group("The driver and the car")
SITE = Group("What the operator promises every driver")
UTILITY = Group("A utility, in place of a need", Use.RESEARCH)

GOALS = ("drivers", "energy")
WHENS = ("cheap", "now")
DEMO_MAX_RATE_KW = 11.0
DEMO_ETA = 1.0
FIRST_KWH = 5.0
DEFAULT_ENERGY_KWH = 10.0
DEFAULT_STAY_H = 6.0

# Wide enough for any fleet, and narrow enough for the station's prices to cover every marginal.
RANGES = {
    "eta": (1e-9, 1e6),
    "chi": (1e-3, 1e9),
    "psi": (1e-3, MAX_RATE_KW),
    "price": (0.0, 1e9),
    "weight": (1e-6, 1e9),
    "max_rate_kw": (1e-3, MAX_RATE_KW),
    "min_rate_kw": (0.0, MAX_RATE_KW),
    "energy_kwh": (0.0, 1e6),
    "first_kwh": (0.0, 1e6),
    "default_energy_kwh": (0.0, 1e6),
    "default_stay_h": (0.0, 24 * 366.0),
    "dwell_s": (0.0, 86_400.0),
    "alpha": (1e-6, MAX_RATE_KW),
    "beta": (1e-6, 1 - 1e-6),
    "gamma": (1e-12, 1e12),
    "gamma1": (1e-12, 1e12),
    "gamma2": (1e-12, 1e12),
    "start_rate_kw": (0.0, MAX_RATE_KW),
}


def range_problem(name: str, value: float) -> str | None:
    """What is wrong with this value of a setting, if anything."""
    low, high = RANGES[name]
    if low <= value <= high:
        return None
    return f"must be a number from {low:g} to {high:g}, not {value:g}"


def check_tuning(name: str, value: object) -> None:
    """`name` is a field of `Tuning`. Through the API, its value may be anything."""
    if not isinstance(value, Real):
        raise InputError(f"{tuning_flag(name)} must be one number, not {value!r}.")
    problem = range_problem(name, float(value))
    if problem:
        raise InputError(f"{tuning_flag(name)} {problem}.")


def _check_ranges(settings: object) -> None:
    for name, value in vars(settings).items():
        if name not in RANGES or value is None:
            continue
        problem = range_problem(name, value)
        if problem:
            raise InputError(f"{own_flags(settings)[name].name} {problem}.")


@dataclass(frozen=True)
class Promise:
    """What the operator promises every driver, whether they state a need or not."""

    first_kwh: Annotated[
        float, Flag(SITE, "--first-kwh KWH", "Comes ahead of anyone's top-up. Default 5.")
    ] = FIRST_KWH
    default_energy_kwh: Annotated[
        float, Flag(SITE, "--default-energy KWH", "A silent driver's need. Default 10.")
    ] = DEFAULT_ENERGY_KWH
    default_stay_h: Annotated[
        float, Flag(SITE, "--default-stay HOURS", "A silent driver's stay. Default 6.")
    ] = DEFAULT_STAY_H
    default_depart: Annotated[
        Text,
        Flag(SITE, "--default-depart TIME", "A silent driver's departure, such as 07:00."),
    ] = None
    """A time of day. It takes the place of the stay: see `for_arrival`."""

    def __post_init__(self) -> None:
        _check_ranges(self)
        if self.default_depart is not None:
            from bitcharge.ev_client.bidding.departure import time_of_day

            if time_of_day(self.default_depart) is None:
                raise InputError("--default-depart is not a time of day. Write it like 07:00.")

    def for_arrival(self, unix_s: float) -> "Promise":
        """With the stay that the default departure leaves a car which comes at this time."""
        if self.default_depart is None:
            return self
        from bitcharge.ev_client.bidding.departure import parse_depart

        depart_s = parse_depart(self.default_depart, datetime.fromtimestamp(unix_s))
        return replace(self, default_stay_h=(depart_s - unix_s) / 3600)

    def default_charge(self, arrived_s: float) -> Charge:
        """The charge of a driver who says nothing."""
        depart_s = arrived_s + 3600 * self.default_stay_h
        return Charge(arrived_s, arrived_s, Source.DEFAULT, self.default_energy_kwh, depart_s)


@dataclass(frozen=True)
class UtilityChoice:
    """A kind of utility and its parameters. None means "not given"."""

    kind: Annotated[
        Text,
        Flag(
            UTILITY, "--utility KIND", "log, sigmoid, step, or your own MODULE:NAME.", keyword=True
        ),
    ] = None
    eta: Annotated[Number, Flag(UTILITY, "--eta X", "Urgency (log) or steepness (sigmoid).")] = None
    chi: Annotated[Number, Flag(UTILITY, "--chi KW", "The rate that is worth 100 (log).")] = None
    psi: Annotated[Number, Flag(UTILITY, "--psi KW", "The threshold (sigmoid, step).")] = None

    def __post_init__(self) -> None:
        _check_ranges(self)

    @property
    def parameters(self) -> dict[str, float]:
        """Those that are given, by name."""
        return {name: getattr(self, name) for name in SHAPE if getattr(self, name) is not None}

    @property
    def wanted_kw(self) -> float:
        """The rate that satisfies the driver, or 0 if the parameters do not tell."""
        if self.chi:
            return self.chi
        if self.psi:
            return self.psi if self.kind == "step" else 2 * self.psi
        return 0.0

    def completed(self, max_rate_kw: float, prefers_sigmoid: bool = False) -> "UtilityChoice":
        """With a kind, and a value for each parameter that this kind takes."""
        kind = self.kind
        if kind is None:
            is_sigmoid = self.psi is not None or (prefers_sigmoid and self.chi is None)
            kind = "sigmoid" if is_sigmoid else "log"
        takes = utility_parameters(kind)
        for name in self.parameters:
            if name not in takes:
                flags = " and ".join(f"--{each}" for each in takes) or "no parameter"
                raise InputError(
                    f"--{name} does not apply to the {kind} utility, which takes "
                    f"{flags}. Leave it out, or choose another --utility."
                )
        threshold_kw = max_rate_kw if kind == "step" else max(max_rate_kw / 4, RANGES["psi"][0])
        values = {"eta": DEMO_ETA, "chi": max_rate_kw, "psi": threshold_kw} | self.parameters
        return UtilityChoice(kind, **{name: values[name] for name in takes})

    def build(self, ops: Ops) -> Utility:
        """The function itself. The choice must have been `completed`."""
        assert self.kind is not None
        return named_utility(self.kind, self.eta, self.chi, self.psi, ops)


@dataclass(frozen=True)
class RuleChoice:
    """The rule that turns each of the station's signals into a request."""

    algo: Annotated[
        str,
        Flag(
            RULE,
            "--algo ALGO",
            "search (default), aimd, daimd, paimd, qaimd, or your own MODULE:CLASS.",
            keyword=True,
        ),
    ] = "search"
    version: Annotated[
        str,
        Flag(
            RULE,
            "--rule RULE",
            "corrected (default), or paper: AIMD exactly as printed.",
            keyword=True,
        ),
    ] = "corrected"
    tuning: Tuning = field(default_factory=Tuning)

    def __post_init__(self) -> None:
        _check_ranges(self.tuning)
        self.rule_type()

    def rule_type(self) -> type[Rule]:
        """An unknown name is refused."""
        return named_rule(self.algo, self.version)

    @property
    def prefers_sigmoid(self) -> bool:
        """Whether a demo needs a sigmoid to show what the rule does."""
        # The printed Algorithm 4 barely leaves 0 on a sigmoid, which would make a poor demo.
        return self.algo == "qaimd" and self.version != "paper"


@dataclass(frozen=True)
class Preferences:
    """The car and its driver's need, and how they bid. None means "not given"."""

    energy_kwh: Annotated[Number, Flag(NEED, "--energy KWH", "What the driver needs.")] = None
    depart: Annotated[Text, Flag(NEED, "--depart TIME", "By when: 17:30, or ISO 8601.")] = None
    depart_s: Annotated[Number, Flag(LAB, "--depart-s")] = None
    """`depart` on the driver's clock, for one car. See `plugged_in`."""
    source: Annotated[int | None, Flag(LAB, "--need-source")] = None
    """A `Source`, for a need that is not exact. See `with_default_need`."""
    goal: Annotated[
        str, Flag(NEED, "--goal GOAL", "drivers (default) or energy.", keyword=True)
    ] = "drivers"
    max_rate_kw: Annotated[Number, Flag(NEED, "--max-rate KW", "The most the car can take.")] = None
    min_rate_kw: Annotated[
        float, Flag(NEED, "--min-rate KW", "The least. Default 0, or 6 A with a wallbox.")
    ] = 0.0
    dwell_s: Annotated[
        float, Flag(NEED, "--dwell S", "A turn's length, if not all minimums fit. Default 300.")
    ] = DEFAULT_DWELL_S
    promise: Promise = field(default_factory=Promise)
    utility: UtilityChoice = field(default_factory=UtilityChoice)
    price: Annotated[Number, Flag(UTILITY, "--price X", "The cost of one kW. Default 0.")] = None
    weight: Annotated[float, Flag(UTILITY, "--weight X", "Multiplies the utility. Default 1.")] = (
        1.0
    )
    rule: RuleChoice = field(default_factory=RuleChoice)
    seed: Annotated[int | None, Flag(RULE, "--seed N", "Repeats a rule's random draws.")] = None
    has_priority: bool = False
    """Whether the bay's owner puts its car ahead of all top-ups. See `BayRules`."""
    when: Annotated[
        str,
        Flag(NEED, "--when WHEN", "cheap (default): wait for cheap hours. Or now.", keyword=True),
    ] = "cheap"

    def __post_init__(self) -> None:
        _check_ranges(self)
        if self.min_rate_kw > self.full_rate_kw:
            raise InputError(
                f"--min-rate {self.min_rate_kw:g} is above --max-rate {self.full_rate_kw:g}. "
                "Lower the one or raise the other."
            )
        if self.goal not in GOALS:
            raise InputError(f"--goal {self.goal!r} is not known. Use {' or '.join(GOALS)}.")
        if self.when not in WHENS:
            raise InputError(f"--when {self.when!r} is not known. Use {' or '.join(WHENS)}.")
        if self.energy_kwh is None and self.depart is None and self.depart_s is None:
            self._check_utility()
        else:
            self._check_need()

    def _check_utility(self) -> None:
        value = self.full_utility.build(SCALAR).value(self.full_rate_kw, SCALAR)
        if getattr(value, "shape", ()):
            raise InputError(
                f"--utility {self.utility.kind} gives several values to one EV. Where EVs differ, "
                "name a class that takes eta, chi or psi."
            )

    def _check_need(self) -> None:
        timed = self.depart is not None if self.depart_s is None else math.isfinite(self.depart_s)
        if self.energy_kwh is None or not timed:
            raise InputError("--energy and --depart go together: --energy 20 --depart 17:30.")
        utility_flags = given_flags(self.utility)
        if utility_flags:
            raise InputError(
                f"{utility_flags[0]} describes a utility, and --energy with --depart takes its "
                "place. Give only one of the two."
            )

    @property
    def full_rate_kw(self) -> float:
        """`max_rate_kw`, or else a rate that suits the other settings."""
        if self.max_rate_kw is not None:
            return self.max_rate_kw
        return min(max(DEMO_MAX_RATE_KW, self.min_rate_kw, self.utility.wanted_kw), MAX_RATE_KW)

    @cached_property
    def may_wait(self) -> bool:
        """Whether the car waits where that pays. A restless rule would rise past any low bid."""
        return self.when == "cheap" and not (self.has_priority or self.rule.rule_type().restless)

    @cached_property
    def full_utility(self) -> UtilityChoice:
        """`utility`, with defaults for what was not given. A car with no need bids by it."""
        return self.utility.completed(self.full_rate_kw, self.rule.prefers_sigmoid)

    def plugged_in(self, unix_s: float) -> "Preferences":
        """Those of a car that plugs in now, so that 17:30 is always the next 17:30."""
        if self.depart is None:
            return self
        from bitcharge.ev_client.bidding.departure import parse_depart

        return replace(self, depart_s=parse_depart(self.depart, datetime.fromtimestamp(unix_s)))

    def with_default_need(self) -> "Preferences":
        """Those of a car at a wallbox: a silent driver, unless a utility or an energy is given."""
        if self.energy_kwh is not None or self.price is not None or given_flags(self.utility):
            return self
        return replace(self, source=Source.DEFAULT)

    def new_charge(self, clock_s: float) -> Charge:
        if self.energy_kwh is not None and self.depart_s is not None:
            source = self.source or Source.EXACT
            return Charge(clock_s, clock_s, source, self.energy_kwh, self.depart_s)
        if self.source == Source.DEFAULT:
            return self.promise.for_arrival(clock_s).default_charge(clock_s)
        return Charge(clock_s, clock_s)

    @property
    def remarks(self) -> list[str]:
        """A line for each setting that the chosen rule will ignore."""
        has_need = self.energy_kwh is not None or self.source == Source.DEFAULT
        concave = has_need or self.full_utility.build(SCALAR).bend_kw <= 0
        return rule_remarks(self.rule.algo, self.rule.version, self.rule.tuning, concave)

    def describe(self) -> str:
        """One line for the driver's own terminal."""
        parts = [rule_title(self.rule.algo, self.rule.version), self._describe_wish()]
        if self.weight != 1:
            parts.append(f"weight {self.weight:g}")
        if self.price:
            parts.append(f"price {self.price:g}")
        parts.append(f"{self.min_rate_kw:g} to {self.full_rate_kw:g} kW")
        if self.min_rate_kw:
            parts.append(f"dwell {self.dwell_s:g} s")
        return "; ".join([", ".join(parts), *self.remarks])

    def _describe_wish(self) -> str:
        if self.energy_kwh is not None:
            return f"needs {self.energy_kwh:g} kWh (goal: {self.goal})"
        if self.source == Source.DEFAULT:
            promise = self.promise
            need = f"{promise.default_energy_kwh:g} kWh in {promise.default_stay_h:g} h"
            if promise.default_depart:
                need = f"{promise.default_energy_kwh:g} kWh by {promise.default_depart}"
            return f"default need of {need} (goal: {self.goal})"
        utility = self.full_utility
        if not utility.parameters:
            return f"{utility.kind} utility"
        values = ", ".join(f"{name} {value:.4g}" for name, value in utility.parameters.items())
        demo = "" if self.utility.parameters else "demo "
        return f"{demo}{utility.kind} utility ({values})"
