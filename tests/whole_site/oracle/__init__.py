"""Judges a record by what the cars drew. It shares no code with the product.

Every time and allowance here is one that the manual promises, and says where.
"""

from tests.whole_site.oracle import bills, limits, owners, reasons, silence, stops, waiting, wire
from tests.whole_site.oracle.history import History
from tests.whole_site.oracle.verdict import Verdict


def judge(record):
    history = History(record)
    verdict = Verdict()
    for part in (limits, silence, wire, waiting, stops, reasons, bills, owners):
        part.check(history, verdict)
    return verdict
