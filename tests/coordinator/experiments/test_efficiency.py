"""A sample of `sweep`, and what the simulation promises."""

import numpy as np
import pytest

from bitcharge.coordinator.experiments.fleet import Fleet, mixed_fleet, paper_fleet, sigmoid_fleet
from bitcharge.coordinator.experiments.history import MAX_ROWS, MAX_TRACED_EVS, Recorder
from bitcharge.coordinator.experiments.simulation import simulate
from bitcharge.coordinator.experiments.supply import Supply
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.rules import ALGOS, Rule
from bitcharge.ev_client.bidding.utilities import Utility
from tests.coordinator.experiments import small_fleets
from tests.coordinator.experiments.sweep import CONCAVE_FLEETS, efficiency, on_concave, on_sigmoids
from tests.settings import preferences_with
from tests.station.pricing.bare_site import BareSite

VERSIONS = [(algo, "corrected") for algo in ALGOS] + [(algo, "paper") for algo in ALGOS[1:]]


@pytest.mark.parametrize("make", CONCAVE_FLEETS)
def test_each_rule_reaches_its_target_on_concave_fleets(make):
    assert on_concave(make, "search", 60, range(20)).min() >= 0.999
    assert on_concave(make, "daimd", 1000, range(2)).min() >= 0.99
    assert on_concave(make, ["search", "daimd"] * 25, 2000, [2]).min() >= 0.99
    assert on_concave(make, "aimd", 5000, [3]).min() >= 0.99
    assert on_concave(make, "paimd", 5000, [4], [1.5]).min() >= 0.99


@pytest.mark.parametrize("soft", [False, True])
def test_search_and_qaimd_reach_their_target_on_sigmoids(soft):
    assert on_sigmoids(soft, "search", 60, range(3)).min() >= 0.97
    assert on_sigmoids(soft, "qaimd", 5000, [6], [0.5]).min() >= 0.97


def test_four_default_cars_on_qaimd_converge_and_stay():
    history = simulate(Fleet(["sigmoid"] * 4, 11, eta=1, psi=2.75), 22, "qaimd", rounds=2000)
    assert history.grants_kw[1000:] == pytest.approx(5.5, rel=0.02)


@pytest.mark.parametrize(
    ("algo", "seed"),
    [("qaimd", 118), ("qaimd", 144), ("qaimd", 273), ("aimd", 11), ("daimd", 11), ("paimd", 11)],
)
def test_a_small_fleet_converges_and_stays(algo, seed):
    """For qaimd, the last car must squeeze in, or identical cars must part ways."""
    result = small_fleets.outcome(algo, seed, rounds=3000)
    assert result.mean >= 0.99
    assert result.worst_round >= 0.97


@pytest.mark.parametrize(("first_kw", "later_kw", "served"), [(24, 14, 2), (7, 24, 4)])
def test_qaimd_chooses_anew_whom_to_serve_when_the_limit_has_moved(first_kw, later_kw, served):
    site = BareSite(first_kw, [preferences_with(algo="qaimd", eta=4, psi=4.6)] * 4)
    for site.capacity_kw in (first_kw, later_kw):
        for _ in range(1600):
            site.round()
    assert sum(grant_w > 5200 for grant_w in site.grants_w) == served


def test_qaimd_on_concave_utilities_is_paimd_and_says_so(caplog):
    fleet = mixed_fleet(5, 1, price=1)
    simulate(sigmoid_fleet(5), algo="qaimd", rounds=1)
    paimd = simulate(fleet, algo="paimd", rounds=200)
    assert not caplog.text
    assert np.array_equal(simulate(fleet, algo="qaimd", rounds=200).grants_kw, paimd.grants_kw)
    assert "qaimd is paimd" in caplog.text
    assert "qaimd is paimd" in preferences_with(algo="qaimd", utility="log").describe()
    assert "paimd" not in preferences_with(algo="qaimd").describe()


@pytest.mark.parametrize("rule", ["corrected", "paper"])
def test_each_ev_can_have_a_start_of_its_own(rule):
    history = simulate(paper_fleet(3), 200, "daimd", rule=rule, rounds=1, start_rate_kw=[0, 20, 99])
    # A corrected rule has taken its first step from there.
    step_kw = 0.6 if rule == "corrected" else 0
    assert history.requests_kw[0] == pytest.approx([step_kw, 20 + step_kw, 60])


@pytest.mark.parametrize("capacity_kw", [70, 73.5, 76.99])
def test_of_twenty_identical_all_or_nothing_cars_exactly_ten_are_served(capacity_kw):
    fleet = Fleet(["step"] * 20, 11, psi=7)
    for seed in range(40):
        granted_kw = simulate(fleet, capacity_kw, rounds=60, seed=seed).granted_kw
        assert sorted(granted_kw) == [0] * 10 + [7] * 10
    assert (simulate(fleet, capacity_kw, "qaimd", rounds=2000).granted_kw >= 7).sum() == 10


@pytest.mark.parametrize(("weight", "scale"), [(1e-6, 1), (1e8, 1), (1, 1e-2), (1, 1e3)])
def test_nothing_needs_tuning_to_the_scale_of_a_fleet(weight, scale):
    base = mixed_fleet(20, 1)
    fleet = base.changed(
        weight=weight, eta=base.eta / scale, chi=base.chi * scale, max_rate_kw=60 * scale
    )
    assert efficiency(fleet, None, "search", 60, 0) >= 0.999
    assert efficiency(fleet, None, "daimd", 1000, 0) >= 0.99


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("algo", "rule"), VERSIONS)
def test_live_bidders_and_the_simulation_agree_and_keep_to_the_limits(algo, rule):
    kinds = ["log", "sigmoid", "step", "log"]
    fleet = Fleet(kinds, [11, 22, 9, 7.4], eta=0.8, chi=20, psi=6, price=[0, 0.1, 0, 4])
    history = simulate(fleet, 20, algo, rule=rule, rounds=300, seed=5)
    site = BareSite(20, [fleet.preferences(index, algo, rule, 5) for index in range(4)])
    for _ in range(300):
        site.round()
    assert np.array(site.grants_w) / 1000 == pytest.approx(history.granted_kw, abs=0.002)
    assert 0 < history.grant_kw.max() <= 20 + 1e-9
    assert ((history.requests_kw >= 0) & (history.requests_kw <= fleet.max_rate_kw)).all()


def test_evs_with_nearly_the_same_entry_price_are_squeezed_in_one_at_a_time():
    assert on_sigmoids(False, "search", 60, [1, 15], [0.75]).min() >= 0.99


def test_aimd_works_where_the_shares_are_far_below_the_maximum_rates():
    assert efficiency(mixed_fleet(10, 3).changed(max_rate_kw=300), None, "daimd", 1000, 0) >= 0.99


def test_a_short_run_already_has_grants():
    assert efficiency(paper_fleet(), None, "search", 8, 0) > 0.9


def test_a_utility_needs_only_its_value():
    class Root(Utility):
        def value(self, rate_kw, ops):
            return ops.sqrt(rate_kw)

    granted_kw = simulate(Fleet(Root(), 100, weight=[1, 2]), 50).granted_kw
    assert granted_kw == pytest.approx([10, 40], abs=0.02)


def test_a_rule_needs_only_its_step_and_can_run_beside_others():
    class Stubborn(Rule):
        def step(self, signal):
            return self.rate_kw + 1

    fleet = Fleet(["log"] * 3, 10, eta=1, chi=10)
    history = simulate(fleet, 18, [Stubborn, "daimd", "daimd"], rounds=600)
    assert history.granted_kw == pytest.approx([10, 4, 4], abs=0.1)


def test_a_rule_that_ignores_every_price_is_still_held_to_the_capacity():
    class Deaf(Rule):
        restless = False

        def step(self, signal):
            return self.payoff.max_kw

    assert simulate(paper_fleet(3), 40, [Deaf, Deaf, "search"]).granted_kw.tolist() == [20, 20, 0]


def test_the_history_of_a_large_fleet_holds_only_a_sample_of_it():
    history = simulate(paper_fleet(100_000))
    assert history.grants_kw.shape == (100, MAX_TRACED_EVS)
    assert history.settled_round < 30
    assert history.granted_kw.sum() == pytest.approx(history.capacity_kw, rel=1e-3)


@pytest.mark.parametrize("rounds", [1, 7, MAX_ROWS, MAX_ROWS + 1, 1_000_003])
def test_the_history_of_a_long_run_is_a_sample_with_exact_averages(rounds):
    recorder = Recorder(Supply(paper_fleet(1), 10), rounds)
    later = rounds - rounds // 2
    recorder.record(1.0, np.array([2.0]), np.array([2.0]), repeats=rounds - 1)
    recorder.record(1.0, np.array([6.0]), np.array([6.0]))
    history = recorder.history(1.0)
    assert min(rounds, MAX_ROWS // 2) <= len(history.round) <= MAX_ROWS
    assert (history.round[0], history.round[-1], history.grant_kw[-1]) == (1, rounds, 6)
    assert history.average_kw[0] == pytest.approx(2 + 4 / later, rel=1e-12)


@pytest.mark.parametrize(
    ("call", "names"),
    [
        (lambda: simulate(paper_fleet(), float("nan")), "--capacity"),
        (lambda: simulate(paper_fleet(), rounds=0), "--rounds"),
        (lambda: simulate(paper_fleet(), algo="fast"), "--algo"),
        (lambda: simulate(paper_fleet(), algo=["aimd"]), "each of the 50"),
        (lambda: simulate(paper_fleet(), beta=1.5), "--beta"),
        (lambda: simulate(paper_fleet(2), algo="aimd", alpha=[1, 2]), "--alpha must be one number"),
        (lambda: simulate(paper_fleet(2), algo="aimd", start_rate_kw=[1, 2, 3]), "each of the 2"),
        (lambda: simulate(paper_fleet(2), algo="aimd", start_rate_kw=[1, -2]), "--start-rate"),
        (lambda: simulate(paper_fleet(2), algo=Utility), "not a subclass of bitcharge.Rule"),
        (lambda: simulate(paper_fleet(2), [5, 6]), "--capacity must be one number"),
        (lambda: simulate(paper_fleet(2), rounds=2.5), "--rounds"),
        (lambda: sigmoid_fleet(0), "from 1 to"),
        (lambda: Fleet("log", 11, eta=1), "chi"),
        (lambda: Fleet("log", [11, 7], eta=[1, 2, 3], chi=5), "one each"),
    ],
)
def test_bad_arguments_are_named(call, names):
    with pytest.raises(InputError, match=names):
        call()
