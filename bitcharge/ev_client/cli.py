"""The `ev-client` program: its flags, and the profile that can stand in for them."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, get_args, get_type_hints

import typer

from bitcharge.common.cli import VersionFlag, new_app, run_app
from bitcharge.common.errors import InputError
from bitcharge.common.options import lab_option, option
from bitcharge.ev_client.start import Settings, start

Number = float | None
Text = str | None

app = new_app()

_LAB_FLAGS = {"trace", "stepped", "stepped_depart", "restless_rounds", "parent"}
_NOT_IN_PROFILES = {"context", "return", "profile", "version", *_LAB_FLAGS}


def _apply_profile(context: typer.Context, path: Path | None) -> Path | None:
    """Make the profile's values the defaults, so that flags and the environment override them."""
    if path is None:
        return None
    from bitcharge.ev_client.profile import read_profile

    hints = get_type_hints(ev_client)
    values = read_profile(path, hints.keys() - _NOT_IN_PROFILES)
    context.default_map = {
        name: _as_flag(path, name, value, (*get_args(hints[name]), hints[name])[0])
        for name, value in values.items()
    }
    return path


def _as_flag(path: Path, name: str, value: object, kind: type) -> object:
    if kind is Path:
        return path.parent / Path(str(value)).expanduser()
    if kind is bool and isinstance(value, bool):
        return value
    if kind is not bool and not isinstance(value, bool):
        with suppress(ValueError):
            return kind(str(value))
    wanted = {bool: "true or false", int: "a whole number", float: "a number"}.get(kind, "text")
    raise InputError(f"{path}: {name} must be {wanted}")


@app.command()
def ev_client(
    context: typer.Context,
    station: Annotated[Text, option("--station", "Default 127.0.0.1:5555.", "HOST:PORT")] = None,
    key: Annotated[Path | None, option("--key", "Made by `station enrol`.", "FILE")] = None,
    min_peers: Annotated[
        int | None, option("--min-peers", "Send no report among fewer EVs. Default 1.", "N")
    ] = None,
    energy: Annotated[Number, option("--energy", "What the driver needs.", "KWH")] = None,
    depart: Annotated[Text, option("--depart", "By when: 17:30, or ISO 8601.", "TIME")] = None,
    goal: Annotated[Text, option("--goal", "drivers (default) or energy.", "GOAL")] = None,
    max_rate: Annotated[Number, option("--max-rate", "The most the car can take.", "KW")] = None,
    min_rate: Annotated[
        Number, option("--min-rate", "The least. Default 0, or 6 A with a wallbox.", "KW")
    ] = None,
    dwell: Annotated[
        Number, option("--dwell", "The length of a turn, where not all minimums fit.", "S")
    ] = None,
    algo: Annotated[
        Text, option("--algo", "search (default), aimd, daimd, paimd or qaimd.", "ALGO")
    ] = None,
    rule: Annotated[Text, option("--rule", "corrected (default) or paper.", "RULE")] = None,
    alpha: Annotated[Number, option("--alpha", "AIMD's additive step.", "KW")] = None,
    beta: Annotated[Number, option("--beta", "AIMD's back-off factor.", "X")] = None,
    gamma: Annotated[Number, option("--gamma", "The fixed Gamma of --rule paper.", "X")] = None,
    utility: Annotated[
        Text, option("--utility", "log, sigmoid or step, in place of --energy.", "KIND")
    ] = None,
    eta: Annotated[Number, option("--eta", "Urgency (log) or steepness (sigmoid).", "X")] = None,
    chi: Annotated[Number, option("--chi", "The rate that is worth 100 (log).", "KW")] = None,
    psi: Annotated[Number, option("--psi", "The threshold (sigmoid, step).", "KW")] = None,
    price: Annotated[Number, option("--price", "The cost of one kW. Default 0.", "X")] = None,
    weight: Annotated[Number, option("--weight", "Multiplies the utility. Default 1.", "X")] = None,
    seed: Annotated[int | None, option("--seed", "Repeats a rule's random draws.", "N")] = None,
    ocpp_port: Annotated[
        int | None, option("--ocpp-port", "Serve one OCPP 1.6J wallbox here.", "PORT")
    ] = None,
    ocpp_host: Annotated[
        Text, option("--ocpp-host", "Default 127.0.0.1. Others need a password.", "HOST")
    ] = None,
    ocpp_id: Annotated[Text, option("--ocpp-id", "Admit only this wallbox.", "ID")] = None,
    ocpp_password: Annotated[
        Text, option("--ocpp-password", "The wallbox's. Best kept in the profile.", "TEXT")
    ] = None,
    tls_cert: Annotated[Path | None, option("--tls-cert", "Serve wss://.", "FILE")] = None,
    tls_key: Annotated[Path | None, option("--tls-key", "The certificate's key.", "FILE")] = None,
    phases: Annotated[int, option("--phases", "Of the wallbox. Default 3.", "N")] = 3,
    voltage: Annotated[float, option("--voltage", "Per phase. Default 230.", "V")] = 230.0,
    follow: Annotated[
        Number, option("--follow", "How long a car takes to follow a lowering. Default 12.", "S")
    ] = None,
    json: Annotated[bool, option("--json", "Print each grant as a line of JSON.")] = False,
    profile: Annotated[
        Path | None,
        typer.Option(
            help="The same settings in TOML, which keeps them out of the process list.",
            metavar="FILE",
            envvar="BITCHARGE_PROFILE",
            is_eager=True,
            callback=_apply_profile,
        ),
    ] = None,
    version: VersionFlag = False,
    trace: Annotated[Path | None, lab_option("--trace")] = None,
    stepped: Annotated[Number, lab_option("--stepped")] = None,
    stepped_depart: Annotated[Number, lab_option("--stepped-depart")] = None,
    restless_rounds: Annotated[int, lab_option("--restless-rounds")] = 0,
    parent: Annotated[int | None, lab_option("--parent")] = None,
) -> None:
    """One car's side of bitcharge: asks the station for power, and keeps its reasons private.

    Each flag can also be set in the environment, --max-rate as BITCHARGE_MAX_RATE.

    Example: ev-client --energy 20 --depart 17:30 --max-rate 11
    """
    start(Settings(**locals()))


def main() -> None:
    run_app(app, "ev-client")
