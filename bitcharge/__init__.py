"""Share a site's power limit among electric cars without learning any driver's need.

The names in `__all__` define a utility or a rule and simulate a fleet. See docs/api.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Fleet",
    "History",
    "InputError",
    "Ops",
    "Optimum",
    "Rule",
    "Signal",
    "Utility",
    "paper_fleet",
    "simulate",
    "solve",
]

if TYPE_CHECKING:
    from bitcharge.common.errors import InputError
    from bitcharge.common.signal import Signal
    from bitcharge.coordinator.fleet import Fleet, paper_fleet
    from bitcharge.coordinator.history import History
    from bitcharge.coordinator.optimum import Optimum, solve
    from bitcharge.coordinator.simulation import simulate
    from bitcharge.ev_client.ops import Ops
    from bitcharge.ev_client.rules import Rule
    from bitcharge.ev_client.utilities import Utility
else:
    # The station and every EV import this package too, and must not pay for numpy.
    _MODULES = {
        "Fleet": "coordinator.fleet",
        "History": "coordinator.history",
        "InputError": "common.errors",
        "Ops": "ev_client.ops",
        "Optimum": "coordinator.optimum",
        "Rule": "ev_client.rules",
        "Signal": "common.signal",
        "Utility": "ev_client.utilities",
        "paper_fleet": "coordinator.fleet",
        "simulate": "coordinator.simulation",
        "solve": "coordinator.optimum",
    }

    def __getattr__(name):
        if name not in _MODULES:
            raise AttributeError(f"module 'bitcharge' has no attribute {name!r}")
        return getattr(import_module(f"bitcharge.{_MODULES[name]}"), name)

    def __dir__():
        return __all__
