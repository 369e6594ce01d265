from bitcharge.station.protocol.reserves import ReservedFor
from bitcharge.station.runtime.reserve_log import ReserveLog
from tests.station.web.client import status


def said(reserves_w):
    """`reserves_w` is what is kept for wallboxes in each second."""
    texts = []
    log = ReserveLog(lambda _, text: texts.append(text))
    for now_s, power_w in enumerate(reserves_w):
        log.tell(status(reserves_w={ReservedFor.WALLBOXES: power_w} if power_w else {}), now_s)
    return texts


def test_a_lasting_reserve_is_logged_once_with_its_cause_and_no_load():
    begun, ended = said([3680] * 30 + [7360] * 30 + [0] * 30)
    assert "reserved for wallboxes that are offline" in begun
    assert not any(map(str.isdigit, begun))
    assert ended == "the reserved power is free again"


def test_the_short_reserves_of_cars_that_turn_down_are_not_logged():
    assert said(([3680] * 10 + [0]) * 10) == []
