"""One driver's private settings, checked, with defaults for whatever was left out."""

import math
from dataclasses import dataclass, fields, replace
from datetime import datetime
from numbers import Real
from typing import Annotated, get_args

from bitcharge.common.process.flags import LAB, Flag, Group, Number, Text
from bitcharge.common.units import MAX_RATE_KW
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.ops import SCALAR
from bitcharge.ev_client.bidding.rules import Tuning, named_rule, rule_remarks, rule_title
from bitcharge.ev_client.bidding.rules.base import tuning_flag
from bitcharge.ev_client.bidding.turns import DEFAULT_DWELL_S
from bitcharge.ev_client.bidding.utilities import SHAPE, Utility, named_utility, utility_parameters

NEED = Group("The driver and the car")
SITE = Group("What the operator promises every driver", everyday=False)
UTILITY = Group("A utility, in place of --energy", everyday=False)
RULE = Group("The update rule", everyday=False)

GOALS = ("drivers", "energy")
DEMO_MAX_RATE_KW = 11.0
DEMO_ETA = 1.0
FIRST_KWH = 5.0
DEFAULT_ENERGY_KWH, DEFAULT_STAY_H = 10.0, 6.0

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
UTILITY_SETTINGS = ("utility", *SHAPE)


def range_problem(name: str, value: float) -> str | None:
    """What is wrong with this value of a setting, if anything."""
    low, high = RANGES[name]
    if low <= value <= high:
        return None
    return f"must be a number from {low:g} to {high:g}, not {value:g}"


def _flag(name: str) -> str:
    flag: Flag = get_args(Preferences.__annotations__[name])[1]
    return flag.name


def _or(given: float | None, default: float) -> float:
    return default if given is None else given


def check_tuning(name: str, value: object) -> None:
    """`name` is a field of `Tuning`. Through the API, its value may be anything."""
    if not isinstance(value, Real):
        raise InputError(f"{tuning_flag(name)} must be one number, not {value!r}.")
    if problem := range_problem(name, float(value)):
        raise InputError(f"{tuning_flag(name)} {problem}.")


@dataclass(frozen=True)
class Preferences:
    """None means "not given". The `chosen` settings are those with the defaults filled in."""

    energy_kwh: Annotated[Number, Flag(NEED, "--energy KWH", "What the driver needs.")] = None
    depart: Annotated[Text, Flag(NEED, "--depart TIME", "By when: 17:30, or ISO 8601.")] = None
    depart_s: Annotated[Number, Flag(LAB, "--depart-s")] = None
    """`depart` on the driver's clock, for one car. See `plugged_in`."""
    source: Annotated[int | None, Flag(LAB, "--need-source")] = None
    """A `Source`, for a need that is not exact. See `with_default_need`."""
    goal: Annotated[
        Text, Flag(NEED, "--goal GOAL", "drivers (default) or energy.", keyword=True)
    ] = None
    max_rate_kw: Annotated[Number, Flag(NEED, "--max-rate KW", "The most the car can take.")] = None
    min_rate_kw: Annotated[
        Number, Flag(NEED, "--min-rate KW", "The least. Default 0, or 6 A with a wallbox.")
    ] = None
    dwell_s: Annotated[
        Number, Flag(NEED, "--dwell S", "A turn's length, if not all minimums fit. Default 300.")
    ] = None

    first_kwh: Annotated[
        Number, Flag(SITE, "--first-kwh KWH", "Comes ahead of anyone's top-up. Default 5.")
    ] = None
    default_energy_kwh: Annotated[
        Number, Flag(SITE, "--default-energy KWH", "A silent driver's need. Default 10.")
    ] = None
    default_stay_h: Annotated[
        Number, Flag(SITE, "--default-stay HOURS", "A silent driver's stay. Default 6.")
    ] = None

    utility: Annotated[
        Text,
        Flag(
            UTILITY, "--utility KIND", "log, sigmoid, step, or your own MODULE:NAME.", keyword=True
        ),
    ] = None
    eta: Annotated[Number, Flag(UTILITY, "--eta X", "Urgency (log) or steepness (sigmoid).")] = None
    chi: Annotated[Number, Flag(UTILITY, "--chi KW", "The rate that is worth 100 (log).")] = None
    psi: Annotated[Number, Flag(UTILITY, "--psi KW", "The threshold (sigmoid, step).")] = None
    price: Annotated[Number, Flag(UTILITY, "--price X", "The cost of one kW. Default 0.")] = None
    weight: Annotated[Number, Flag(UTILITY, "--weight X", "Multiplies the utility. Default 1.")] = (
        None
    )

    algo: Annotated[
        Text,
        Flag(
            RULE,
            "--algo ALGO",
            "search (default), aimd, daimd, paimd, qaimd, or your own MODULE:CLASS.",
            keyword=True,
        ),
    ] = None
    rule: Annotated[
        Text, Flag(RULE, "--rule RULE", "corrected (default) or paper.", keyword=True)
    ] = None
    alpha: Annotated[Number, Flag(RULE, "--alpha KW", "AIMD's additive step.")] = None
    beta: Annotated[Number, Flag(RULE, "--beta X", "AIMD's back-off factor.")] = None
    gamma: Annotated[Number, Flag(RULE, "--gamma X", "The fixed Gamma of --rule paper.")] = None
    gamma1: Annotated[
        Number, Flag(RULE, "--gamma1 X", "The paper's qaimd: Gamma below its threshold.")
    ] = None
    gamma2: Annotated[
        Number, Flag(RULE, "--gamma2 X", "The paper's qaimd: Gamma above its threshold.")
    ] = None
    start_rate_kw: Annotated[
        Number, Flag(RULE, "--start-rate KW", "Where AIMD starts: the paper's x(0).")
    ] = None
    seed: Annotated[int | None, Flag(RULE, "--seed N", "Repeats a rule's random draws.")] = None

    def __post_init__(self) -> None:
        for name in RANGES:
            value = getattr(self, name)
            if value is not None and (problem := range_problem(name, value)):
                raise InputError(f"{_flag(name)} {problem}.")
        chosen = self.chosen
        named_rule(chosen.algo, chosen.rule)
        if chosen.min_rate_kw > chosen.max_rate_kw:
            raise InputError(
                f"--min-rate {chosen.min_rate_kw:g} is above --max-rate {chosen.max_rate_kw:g}. "
                "Lower the one or raise the other."
            )
        if chosen.goal not in GOALS:
            raise InputError(f"--goal {self.goal!r} is not known. Use {' or '.join(GOALS)}.")
        if (self.energy_kwh, self.depart, self.depart_s) == (None, None, None):
            self._check_utility(chosen)
        else:
            self._check_need()

    def _check_utility(self, chosen: "Chosen") -> None:
        parameters = utility_parameters(chosen.utility)
        for name in SHAPE:
            if getattr(self, name) is not None and name not in parameters:
                takes = " and ".join(map(_flag, parameters)) or "no parameter"
                raise InputError(
                    f"--{name} does not apply to the {chosen.utility} utility, which takes "
                    f"{takes}. Leave it out, or choose another --utility."
                )
        if getattr(chosen.plain_utility().value(chosen.max_rate_kw, SCALAR), "shape", ()):
            raise InputError(
                f"--utility {chosen.utility} gives several values to one EV. Where EVs differ, "
                "name a class that takes eta, chi or psi."
            )

    def _check_need(self) -> None:
        timed = self.depart is not None if self.depart_s is None else math.isfinite(self.depart_s)
        if self.energy_kwh is None or not timed:
            raise InputError("--energy and --depart go together: --energy 20 --depart 17:30.")
        for name in UTILITY_SETTINGS:
            if getattr(self, name) is not None:
                raise InputError(
                    f"--{name} describes a utility, and --energy with --depart takes its place. "
                    "Give only one of the two."
                )

    def plugged_in(self, unix_s: float) -> "Preferences":
        """Those of a car that plugs in now, so that 17:30 is always the next 17:30."""
        if self.depart is None:
            return self
        from bitcharge.ev_client.bidding.departure import parse_depart

        return replace(self, depart_s=parse_depart(self.depart, datetime.fromtimestamp(unix_s)))

    def with_default_need(self) -> "Preferences":
        """Those of a car at a wallbox: a silent driver, unless a utility or an energy is given."""
        given = (getattr(self, name) for name in ("energy_kwh", "price", *UTILITY_SETTINGS))
        silent = all(value is None for value in given)
        return replace(self, source=Source.DEFAULT) if silent else self

    def new_charge(self, clock_s: float) -> Charge:
        if self.energy_kwh is not None and self.depart_s is not None:
            source = self.source or Source.EXACT
            return Charge(clock_s, clock_s, source, self.energy_kwh, self.depart_s)
        if self.source != Source.DEFAULT:
            return Charge(clock_s, clock_s)
        chosen = self.chosen
        depart_s = clock_s + 3600 * chosen.default_stay_h
        return Charge(clock_s, clock_s, Source.DEFAULT, chosen.default_energy_kwh, depart_s)

    @property
    def tuning(self) -> Tuning:
        return Tuning(**{field.name: getattr(self, field.name) for field in fields(Tuning)})

    @property
    def remarks(self) -> list[str]:
        """What these settings ask of the rule in vain."""
        chosen = self.chosen
        has_need = self.energy_kwh is not None or self.source == Source.DEFAULT
        concave = has_need or chosen.plain_utility().bend_kw <= 0
        return rule_remarks(chosen.algo, chosen.rule, self.tuning, concave)

    @property
    def chosen(self) -> "Chosen":
        algo = "search" if self.algo is None else self.algo
        # The printed Algorithm 4 barely leaves 0 on a sigmoid, which would make a poor demo.
        shows_sigmoid = algo == "qaimd" and self.rule != "paper" and self.chi is None
        utility = "sigmoid" if self.psi is not None or shows_sigmoid else "log"
        min_rate_kw = self.min_rate_kw or 0.0
        wanted_kw = self.chi or (self.psi or 0.0) * (1 if self.utility == "step" else 2)
        max_rate_kw = self.max_rate_kw or min(
            max(DEMO_MAX_RATE_KW, min_rate_kw, wanted_kw), MAX_RATE_KW
        )
        return Chosen(
            algo=algo,
            rule="corrected" if self.rule is None else self.rule,
            utility=utility if self.utility is None else self.utility,
            eta=self.eta or DEMO_ETA,
            chi=self.chi or max_rate_kw,
            psi=self.psi or (max_rate_kw if self.utility == "step" else max_rate_kw / 4),
            price=self.price or 0.0,
            weight=self.weight or 1.0,
            goal=GOALS[0] if self.goal is None else self.goal,
            max_rate_kw=max_rate_kw,
            min_rate_kw=min_rate_kw,
            dwell_s=_or(self.dwell_s, DEFAULT_DWELL_S),
            first_kwh=_or(self.first_kwh, FIRST_KWH),
            default_energy_kwh=_or(self.default_energy_kwh, DEFAULT_ENERGY_KWH),
            default_stay_h=_or(self.default_stay_h, DEFAULT_STAY_H),
        )

    def describe(self) -> str:
        """One line for the driver's own terminal."""
        chosen = self.chosen
        if self.energy_kwh is not None:
            parts = [f"needs {self.energy_kwh:g} kWh (goal: {chosen.goal})"]
        elif self.source == Source.DEFAULT:
            need = f"{chosen.default_energy_kwh:g} kWh in {chosen.default_stay_h:g} h"
            parts = [f"default need of {need} (goal: {chosen.goal})"]
        else:
            names = utility_parameters(chosen.utility)
            values = ", ".join(f"{name} {getattr(chosen, name):.4g}" for name in names)
            demo = "demo " if names and all(getattr(self, name) is None for name in names) else ""
            parts = [f"{demo}{chosen.utility} utility" + (f" ({values})" if names else "")]
        if chosen.weight != 1:
            parts.append(f"weight {chosen.weight:g}")
        if chosen.price:
            parts.append(f"price {chosen.price:g}")
        parts.append(f"{chosen.min_rate_kw:g} to {chosen.max_rate_kw:g} kW")
        if chosen.min_rate_kw:
            parts.append(f"dwell {chosen.dwell_s:g} s")
        remarks = "".join(f"; {remark}" for remark in self.remarks)
        return f"{rule_title(chosen.algo, chosen.rule)}, {', '.join(parts)}{remarks}"


@dataclass(frozen=True)
class Chosen:
    algo: str
    rule: str
    utility: str
    eta: float
    chi: float
    psi: float
    price: float
    weight: float
    goal: str
    max_rate_kw: float
    min_rate_kw: float
    dwell_s: float
    first_kwh: float
    default_energy_kwh: float
    default_stay_h: float

    def plain_utility(self) -> Utility:
        """That of one live car with no need."""
        return named_utility(self.utility, self.eta, self.chi, self.psi, SCALAR)
