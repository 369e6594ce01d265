"""The limit on uneven load, from what the cars and the building draw on each line."""

import pytest

from bitcharge.common.site.loads import UNEVEN
from bitcharge.common.site.wiring import Limit, with_balance


@pytest.mark.parametrize(
    ("building", "cars", "limits"),
    [
        ((0, 0, 0), (5, 9, 7), [25, 25, 25]),
        ((10, 0, 0), (0, 0, 0), [10, 20, 20]),
        # The cars on the other lines make up for the building.
        ((16, 0, 0), (0, 15, 15), [19, 20, 20]),
        # The building does not make up for the cars.
        ((30, 0, 30), (0, 20, 0), [10, 20, 10]),
        ((25, 0, 0), (10, 10, 10), [5, 30, 30]),
        ((25, 0, 0), (0, 0, 0), [0, 20, 20]),
    ],
)
def test_the_lines_stay_within_the_difference_with_the_building_and_without(building, cars, limits):
    stated = {Limit("main", part): 20 - load for part, load in zip(UNEVEN, building, strict=True)}
    assert list(with_balance(stated, {"main": cars}).values()) == limits
