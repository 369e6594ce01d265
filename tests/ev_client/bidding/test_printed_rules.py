"""Each printed rule against steps worked out from its listing, with alpha 1 and beta 0.85."""

import math

import pytest

from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.ops import SCALAR
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.rules import Tuning, named_rule
from bitcharge.ev_client.bidding.utilities import Log, Sigmoid

# u(x) = 100 ln(1 + x) / ln(1 + chi), and with this chi u'(x) = 10 / (1 + x).
LOG = Log(1, math.exp(10) - 1, SCALAR)
CLEAR, SET = False, True


def rates(algo, gamma, steps, utility=LOG, price=0.0, **tuning):
    """x(1), x(2), ... from x(0) = 1, for steps of (the bit, the random draw)."""
    rule = named_rule(algo, "paper")(
        Payoff(utility, SCALAR, 100, price=price), 0, Tuning(gamma=gamma, **tuning)
    )
    # The printed rules take no notice of the station's Gamma.
    assert rule.request_kw(Signal(123.0, CLEAR, 0)) == 1
    found = []
    for bit, draw in steps:
        rule.chance = lambda draw=draw: draw
        found.append(rule.request_kw(Signal(123.0, bit, 0)))
    return found


def test_algorithm_1_backs_off_with_probability_gamma_times_slope_over_average():
    # x(1) = 2, x(2) = 3, so the average is 5/3 and lambda = 0.2 * 3.75 / (5/3) = 0.45.
    rising = [(CLEAR, 0), (CLEAR, 0)]
    assert rates("aimd", 0.2, [*rising, (SET, 0.449)]) == pytest.approx([2, 3, 2.55])
    # Kept at 3, the average is 8/4 and lambda = 0.2 * (10/3) / 2 = 1/3.
    assert rates("aimd", 0.2, [*rising, (SET, 0.451), (SET, 0.334)])[2:] == [3, 3]
    assert rates("aimd", 0.2, [*rising, (SET, 0.451), (SET, 0.332)])[3] == pytest.approx(2.55)


def test_algorithm_1_knows_no_price():
    steps = [(CLEAR, 0), (CLEAR, 0), (SET, 0.449)]
    assert rates("aimd", 0.2, steps, price=3) == pytest.approx([2, 3, 2.55])


def test_algorithm_2_weights_keeping_the_rate_by_lambda():
    # x(3) = 0.85 * 0.55 * 3 + 0.45 * 3 = 2.7525. The average is then 7.7525 / 4 = 1.938125,
    # lambda = 2 / (2.938125 * 1.938125) = 0.351219, and x(4) = 2.7525 * (0.85 + 0.15 lambda).
    steps = [(CLEAR, 0), (CLEAR, 0), (SET, 0), (SET, 0), (CLEAR, 0)]
    assert rates("daimd", 0.2, steps) == pytest.approx([2, 3, 2.7525, 2.484635, 3.484635])


def test_algorithm_3_stops_at_its_best_rate_and_subtracts_the_price_in_lambda():
    # v'(x) = 10 / (1 + x) - 2.5 is 0 at x = 3. With x = 2, 3, 3 the average is 2, and
    # lambda = 0.6 * (10/3 - 2.5) / 2 = 0.25.
    rising = [(CLEAR, 0)] * 3
    assert rates("paimd", 0.6, [*rising, (SET, 0.249)], price=2.5) == pytest.approx([2, 3, 3, 2.55])
    assert rates("paimd", 0.6, [*rising, (SET, 0.251)], price=2.5) == pytest.approx([2, 3, 3, 3])


def test_algorithm_4_multiplies_up_and_subtracts_below_the_inflection():
    # x(1) = 1 / 0.85, since lambda is clipped at an average of 0. The average is then 0.588235,
    # w' = 100 e^-4.411765 / (1 + e^-4.411765)^2 = 1.184438, so lambda = 0.1 w' / 0.588235 = 0.2014.
    sigmoid, first = Sigmoid(1, 5, SCALAR), (CLEAR, 0.999)
    grown = rates("qaimd", 0.1, [first, (CLEAR, 0.201), (SET, 0.9), (SET, 0.9)], sigmoid)
    assert grown == pytest.approx([1.176471, 1.384083, 0.384083, 0], abs=1e-6)
    assert rates("qaimd", 0.1, [first, (CLEAR, 0.202)], sigmoid)[1] == pytest.approx(1.176471)


def test_algorithm_4_is_aimd_once_the_average_passes_the_inflection():
    # The average of 0.588235 is above psi, so x(2) = x(1) + 1. Then it is 3.352941 / 3 = 1.117647,
    # w' = 100 e^-0.617647 / (1 + e^-0.617647)^2 = 22.75944, and
    # lambda = 0.01 w' / 1.117647 = 0.2036.
    sigmoid, rising = Sigmoid(1, 0.5, SCALAR), [(CLEAR, 0.999)] * 2
    dropped = rates("qaimd", 0.01, [*rising, (SET, 0.203)], sigmoid)
    assert dropped == pytest.approx([1.176471, 2.176471, 1.85])
    assert rates("qaimd", 0.01, [*rising, (SET, 0.204)], sigmoid)[2] == pytest.approx(2.176471)


def test_algorithm_4_grows_by_gamma_1_and_backs_off_by_gamma_2():
    # The steps of the two tests above. The other Gamma would make each lambda 1.
    below = {"utility": Sigmoid(1, 5, SCALAR), "gamma1": 0.1, "gamma2": 1000}
    for draw, expected in ((0.201, 1.384083), (0.202, 1.176471)):
        found = rates("qaimd", None, [(CLEAR, 0.999), (CLEAR, draw)], **below)
        assert found[-1] == pytest.approx(expected)
    above = {"utility": Sigmoid(1, 0.5, SCALAR), "gamma1": 1000, "gamma2": 0.01}
    for draw, expected in ((0.203, 1.85), (0.204, 2.176471)):
        found = rates("qaimd", None, [(CLEAR, 0.999), (CLEAR, 0.999), (SET, draw)], **above)
        assert found[-1] == pytest.approx(expected)
