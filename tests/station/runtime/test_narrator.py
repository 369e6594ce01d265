from dataclasses import replace

from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.status import LimitStatus, Phase
from bitcharge.station.runtime.narrator import StationNarrator
from tests.station.web.client import status

LINE = LimitStatus("main", "L1", 230, 7360, 7360, 7300, 7300, True)


def said(*statuses):
    texts = []
    narrator = StationNarrator(lambda _, text: texts.append(text), ProtocolSettings())
    for each in statuses:
        narrator.tell(each, 0.0)
    return texts


def test_the_log_names_what_binds_and_gives_no_load():
    settled = status(limits=(LINE,))
    assert said(replace(settled, phase=Phase.SEARCHING), settled) == [
        "7 bays, searching",
        "7 bays, settled, held back by main L1",
    ]


def test_an_edit_is_logged_but_not_what_a_meter_leaves():
    lines = (LINE, LINE._replace(left_w=5000), LINE._replace(rated_w=4600))
    assert said(*(status(limits=(line,)) for line in lines))[1:] == [
        "the limit of main L1 is now 20 A"
    ]


def test_each_fault_is_logged_once_while_others_come_and_go():
    faults = [("file",), ("file",), ("file", "meter"), ("file",), ()]
    texts = said(*(status(faults=each) for each in faults))
    assert texts == [
        "file",
        "7 bays, settled",
        "meter",
        "a fault has cleared",
        "the fault has cleared",
    ]
