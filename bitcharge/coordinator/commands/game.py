"""`coordinator game`."""

from typing import Annotated

import typer

from bitcharge.coordinator.experiments.flags import CapacityFlag, FleetFlag
from bitcharge.coordinator.experiments.fleet_file import read_fleet
from bitcharge.coordinator.game.equilibrium import MAX_PLAYERS, STEPS, Game
from bitcharge.coordinator.game.players import TWO_PLAYER_CAPACITY_KW, drawn_players, two_players
from bitcharge.coordinator.game.results import publish, summary_text
from bitcharge.coordinator.report.output import (
    JsonFlag,
    OutFlag,
    OutputFolder,
    print_json,
    progress,
)
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import range_problem


def command(
    fleet: FleetFlag = None,
    evs: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_PLAYERS, metavar="N", help="Draw N players as the paper does."),
    ] = None,
    capacity: CapacityFlag = None,
    penalty: Annotated[
        float, typer.Option(metavar="P", help="The exponent p of sqrt(1 - (load / capacity)^p).")
    ] = 1.0,
    price: Annotated[
        float | None, typer.Option(metavar="L", help="One price per kW, in place of the fleet's.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="For drawing the players.")] = 0,
    out: OutFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Find what selfish drivers would take, and how much that loses.

    Solves the Nash equilibrium of players with concave utilities, and checks it against each one's
    best response. With neither --fleet nor --evs, the paper's two players share 25 kW. Writes
    equilibrium.csv and report.html.

    Example: coordinator game --evs 50 --penalty 2 --price 0.5
    """
    if fleet is not None and evs is not None:
        raise InputError("--fleet and --evs each give the players. Use only one of them.")
    if price is not None and (problem := range_problem("price", price)):
        raise InputError(f"--price {problem}.")
    players = read_fleet(fleet) if fleet else drawn_players(evs, seed) if evs else two_players()
    if capacity is None:
        capacity = players.default_capacity_kw() if fleet or evs else TWO_PLAYER_CAPACITY_KW
    game = Game(players if price is None else players.changed(price=price), capacity, penalty)
    with OutputFolder(out, "game", inputs=[fleet]) as folder:
        with progress(STEPS, "Solving", unit="step") as advance:
            found = game.equilibrium(advance)
        result = publish(folder, game, found)
    if as_json:
        print_json(result)
    else:
        print(summary_text(result))
