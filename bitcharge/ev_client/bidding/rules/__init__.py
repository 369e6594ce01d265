"""The update rules, by the names that `--algo` and `--rule` give them."""

from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.rules.base import Rule, Tuning
from bitcharge.ev_client.bidding.rules.corrected import Aimd, Daimd, Paimd
from bitcharge.ev_client.bidding.rules.printed import (
    PrintedAimd,
    PrintedDaimd,
    PrintedPaimd,
    PrintedQaimd,
)
from bitcharge.ev_client.bidding.rules.search import Search
from bitcharge.ev_client.bidding.rules.two_regime import Qaimd

__all__ = ["ALGOS", "RULES", "Rule", "Search", "Tuning", "named_rule"]

RULES: dict[str, dict[str, type[Rule]]] = {
    "corrected": {"search": Search, "aimd": Aimd, "daimd": Daimd, "paimd": Paimd, "qaimd": Qaimd},
    "paper": {
        "aimd": PrintedAimd,
        "daimd": PrintedDaimd,
        "paimd": PrintedPaimd,
        "qaimd": PrintedQaimd,
    },
}
ALGOS = tuple(RULES["corrected"])


def named_rule(algo: str, rule: str = "corrected") -> type[Rule]:
    if algo not in ALGOS:
        raise InputError(f"--algo {algo!r} is not known. Use one of {', '.join(ALGOS)}.")
    if rule not in RULES:
        raise InputError(f"--rule {rule!r} is not known. Use {' or '.join(RULES)}.")
    # The paper has no `search`, so there is only one version of it.
    return RULES[rule].get(algo, Search)
