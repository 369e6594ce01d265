from dataclasses import replace

from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.status import Phase, Status
from bitcharge.station.runtime.narrator import Narrator


def test_the_log_gives_no_total_that_is_one_cars_own():
    said = []
    narrator = Narrator(lambda _, text: said.append(text), ProtocolSettings())
    alone = Status(Phase.SETTLED, 22_000, 7_300, 7_300, 1.0, 1, 0, 900, 0, 0)
    joined = replace(alone, phase=Phase.SEARCHING, evs=5, rounds=903)
    for status in (alone, joined, replace(joined, phase=Phase.SETTLED, granted_w=21_000)):
        narrator.tell(status, 0.0)
    assert said == [
        "1 EV, settled",
        "5 EVs, searching",
        "5 EVs, settled: 21.0 of 22 kW granted, Gamma 1",
    ]
