"""`coordinator game`."""

from dataclasses import dataclass, field
from typing import Annotated

from bitcharge.common.process.flags import Flag, Group, Number
from bitcharge.coordinator.experiments.flags import FLEET, CapacityFlag, FleetFlag
from bitcharge.coordinator.experiments.fleet_file import read_fleet
from bitcharge.coordinator.game.equilibrium import MAX_PLAYERS, STEPS, Game
from bitcharge.coordinator.game.players import TWO_PLAYER_CAPACITY_KW, drawn_players, two_players
from bitcharge.coordinator.game.results import publish, summary_text
from bitcharge.coordinator.report.output import (
    OutputFlags,
    OutputFolder,
    print_json,
    progress,
)
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import range_problem

GAME = Group("The game")


@dataclass(frozen=True)
class GameFlags:
    fleet: FleetFlag = None
    evs: Annotated[
        int | None,
        Flag(FLEET, "--evs N", "Draw N players as the paper does.", (1, MAX_PLAYERS, "")),
    ] = None
    seed: Annotated[int, Flag(FLEET, "--seed N", "For drawing the players. Default 0.")] = 0
    capacity: CapacityFlag = None
    penalty: Annotated[
        float,
        Flag(GAME, "--penalty P", "The exponent p of sqrt(1 - (load / capacity)^p). Default 1."),
    ] = 1.0
    price: Annotated[
        Number, Flag(GAME, "--price L", "One price per kW, in place of the fleet's.")
    ] = None
    output: OutputFlags = field(default_factory=OutputFlags)

    def __post_init__(self) -> None:
        if self.fleet is not None and self.evs is not None:
            raise InputError("--fleet and --evs each give the players. Use only one of them.")
        problem = None if self.price is None else range_problem("price", self.price)
        if problem:
            raise InputError(f"--price {problem}.")

    def game(self) -> Game:
        if self.fleet:
            players = read_fleet(self.fleet)
        elif self.evs:
            players = drawn_players(self.evs, self.seed)
        else:
            players = two_players()
        if self.capacity is not None:
            capacity_kw = self.capacity
        elif self.fleet or self.evs:
            capacity_kw = players.default_capacity_kw()
        else:
            capacity_kw = TWO_PLAYER_CAPACITY_KW
        if self.price is not None:
            players = players.changed(price=self.price)
        return Game(players, capacity_kw, self.penalty)


def command(flags: GameFlags) -> None:
    """Find what selfish drivers would take, and how much that loses.

    Solves the Nash equilibrium of players with concave utilities, and checks it against each one's
    best response. With neither --fleet nor --evs, the paper's two players share 25 kW. Writes
    equilibrium.csv and report.html.

    Example: coordinator game --evs 50 --penalty 2 --price 0.5
    """
    game = flags.game()
    with OutputFolder(flags.output.folder, "game", inputs=[flags.fleet]) as folder:
        with progress(STEPS, "Solving", unit="step") as advance:
            found = game.equilibrium(advance)
        result = publish(folder, game, found)
    if flags.output.as_json:
        print_json(result)
    else:
        print(summary_text(result))
