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
    "read_site",
    "simulate",
    "solve",
]

if TYPE_CHECKING:
    from bitcharge.common.site.site_file import read_site
    from bitcharge.common.wire.signal import Signal
    from bitcharge.coordinator.experiments.fleet import Fleet, paper_fleet
    from bitcharge.coordinator.experiments.history import History
    from bitcharge.coordinator.experiments.optimum import Optimum, solve
    from bitcharge.coordinator.experiments.simulation import simulate
    from bitcharge.errors import InputError
    from bitcharge.ev_client.bidding.ops import Ops
    from bitcharge.ev_client.bidding.rules import Rule
    from bitcharge.ev_client.bidding.utilities import Utility
else:
    # The station and every EV import this package too, and must not pay for numpy.
    _MODULES = {
        "Fleet": "coordinator.experiments.fleet",
        "History": "coordinator.experiments.history",
        "InputError": "errors",
        "Ops": "ev_client.bidding.ops",
        "Optimum": "coordinator.experiments.optimum",
        "Rule": "ev_client.bidding.rules",
        "Signal": "common.wire.signal",
        "Utility": "ev_client.bidding.utilities",
        "paper_fleet": "coordinator.experiments.fleet",
        "read_site": "common.site.site_file",
        "simulate": "coordinator.experiments.simulation",
        "solve": "coordinator.experiments.optimum",
    }

    def __getattr__(name):
        if name not in _MODULES:
            raise AttributeError(f"module 'bitcharge' has no attribute {name!r}")
        return getattr(import_module(f"bitcharge.{_MODULES[name]}"), name)

    def __dir__():
        return __all__
