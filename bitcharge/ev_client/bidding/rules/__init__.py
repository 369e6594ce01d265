"""The update rules, by the names that `--algo` and `--rule` give them."""

from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.own_code import is_reference, load
from bitcharge.ev_client.bidding.rules.base import Rule, Tuning, tuning_flag
from bitcharge.ev_client.bidding.rules.corrected import Aimd, Daimd, Paimd
from bitcharge.ev_client.bidding.rules.own import own_rule
from bitcharge.ev_client.bidding.rules.printed import (
    PrintedAimd,
    PrintedDaimd,
    PrintedPaimd,
    PrintedQaimd,
)
from bitcharge.ev_client.bidding.rules.search import Search
from bitcharge.ev_client.bidding.rules.two_regime import Qaimd

__all__ = ["ALGOS", "RULES", "Rule", "Search", "Tuning", "named_rule", "rule_remarks", "rule_title"]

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
    if rule not in RULES:
        raise InputError(f"--rule {rule!r} is not known. Use {' or '.join(RULES)}.")
    if is_reference(algo):
        return own_rule(load("--algo", algo), algo)
    if algo not in ALGOS:
        raise InputError(
            f"--algo {algo!r} is not known. Use one of {', '.join(ALGOS)}, "
            "or MODULE:CLASS for a rule of your own."
        )
    # The paper has no `search`, so there is only one version of it.
    return RULES[rule].get(algo, Search)


def rule_title(algo: str, rule: str) -> str:
    return f"{algo} ({rule} rule)" if algo in RULES["paper"] else algo


def rule_remarks(algo: str, rule: str, tuning: Tuning, all_concave: bool) -> list[str]:
    """What the user has asked for, and will not get."""
    remarks = []
    if algo == "search":
        if rule == "paper" or tuning.given():
            flags = ["--rule paper"] if rule == "paper" else []
            flags += map(tuning_flag, tuning.given())
            remarks.append(f"--algo search takes no notice of {', '.join(flags)}")
    elif is_reference(algo):
        if rule == "paper":
            remarks.append("--rule paper has no effect on a rule of your own")
    elif (algo, rule) != ("qaimd", "paper") and {"gamma1", "gamma2"} & tuning.given().keys():
        remarks.append("--gamma1 and --gamma2 have no effect without --algo qaimd --rule paper")
    if algo == "qaimd" and all_concave:
        twin = "aimd" if rule == "paper" else "paimd"
        remarks.append(
            f"on a concave utility qaimd is {twin}: its second regime needs --utility sigmoid"
        )
    return remarks
