import json

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from bitcharge.coordinator.experiments.fleet import Fleet, mixed_fleet
from bitcharge.coordinator.game import Game
from bitcharge.coordinator.game.players import drawn_players, two_players
from bitcharge.errors import InputError, RunError
from tests.support import run

HEADER = "id,utility,eta,chi,psi,price,weight,max_rate\n"


def test_the_papers_two_players_reach_the_known_equilibrium(tmp_path):
    fleet = tmp_path / "fleet.csv"
    fleet.write_text(HEADER + "a,log,15,30,,,,25\nb,log,38,70,,,,25\n")
    flags = ["--fleet", fleet, "--capacity", 25, "--penalty", 1, "--out", tmp_path, "--json"]
    result = json.loads(run("coordinator", "game", *flags).stdout)
    assert result["equilibrium"] == pytest.approx({"a": 6.035, "b": 5.185}, abs=5e-4)
    assert result["price_of_anarchy"] == pytest.approx(0.6376, abs=5e-5)
    assert "0.6376" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("fleet", "capacity_kw", "exponent"),
    [
        (drawn_players(50, 0), 1000, 1),
        (mixed_fleet(12, 1, price=2), 200, 4),
        (mixed_fleet(6, 2).changed(weight=[1, 5] * 3, max_rate_kw=[2, 9, 60] * 2), 50, 0.5),
        (drawn_players(1, 0), 10, 8),
    ],
)
def test_no_player_gains_by_deviating(fleet, capacity_kw, exponent):
    rates_kw = Game(fleet, capacity_kw, exponent).equilibrium().rate_kw
    for ev, own_kw in enumerate(rates_kw):
        others_kw, eta = rates_kw.sum() - own_kw, fleet.eta[ev]

        def loss(x, ev=ev, others_kw=others_kw, eta=eta):
            utility = fleet.weight[ev] * 100 * np.log1p(eta * x) / np.log1p(eta * fleet.chi[ev])
            factor = np.sqrt(1 - ((x + others_kw) / capacity_kw) ** exponent)
            return fleet.price[ev] * x - utility * factor

        top_kw = min(fleet.max_rate_kw[ev], capacity_kw - others_kw)
        assert 0 <= own_kw <= top_kw
        assert loss(own_kw) - minimize_scalar(loss, bounds=(0, top_kw)).fun < 1e-6


def test_a_wrong_equilibrium_fails_its_verification(monkeypatch):
    monkeypatch.setattr(Game, "_stationary_kw", lambda *_: np.array([6.0, 5.0]))
    with pytest.raises(RunError, match="could still gain"):
        Game(two_players(), 25).equilibrium()


def test_at_a_prohibitive_price_nobody_charges_and_nothing_is_lost():
    found = Game(two_players().changed(price=1e6), 25).equilibrium()
    assert (found.rate_kw.tolist(), found.price_of_anarchy) == ([0, 0], 1)


@pytest.mark.parametrize("kind", ["sigmoid", "step"])
def test_a_utility_that_is_not_concave_is_refused(kind):
    with pytest.raises(InputError, match=f"ev2 has a {kind} utility, which is not concave"):
        Game(Fleet(["log", kind], 11, eta=1, chi=11, psi=5), 25)


@pytest.mark.parametrize("bad", [0, -1, float("nan"), float("inf")])
def test_a_bad_number_is_refused_by_its_flag(bad):
    with pytest.raises(InputError, match="--capacity"):
        Game(two_players(), bad)
    with pytest.raises(InputError, match="--penalty"):
        Game(two_players(), 25, bad)
