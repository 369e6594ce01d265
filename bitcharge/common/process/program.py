"""What the programs do alike: their flags and help, logging, and exit statuses."""

import logging
import signal
import sys
from collections.abc import Callable
from dataclasses import MISSING
from inspect import Parameter, Signature, signature
from pathlib import Path
from types import FrameType, GenericAlias
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from bitcharge.common.process.flags import (
    LAB,
    Declared,
    Flag,
    Group,
    Settings,
    Use,
    declared_in,
    parse,
)
from bitcharge.errors import InputError, RunError
from bitcharge.version import __version__


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bitcharge {__version__}")
        raise typer.Exit


VersionFlag = Annotated[
    bool,
    typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version."),
]


OTHER = Group("Other", Use.OTHER)
PROFILE = Flag(
    OTHER, "--profile FILE", "The same settings in TOML, which keeps them out of the process list."
)


def new_app() -> typer.Typer:
    # Tracebacks with local variables would print a driver's settings, and rich is slow to load.
    return typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def add_command(
    app: typer.Typer,
    run: Callable[[Settings], None],
    *,
    name: str | None = None,
    alone: bool = False,
    variables: bool = True,
) -> None:
    """Add `run` as a command. The class of its one parameter declares the flags.

    A command that is `alone` in its program also takes `--version`. With `variables`, each flag
    can also be set in the environment, and if the command is alone, in a `--profile`.
    """
    (only_parameter,) = signature(run).parameters.values()
    settings = only_parameter.annotation
    declared = declared_in(settings)

    def command(**values: Any) -> None:
        run(parse(settings, values))

    parameters = [_parameter(each, variables) for each in declared.values()]
    if alone and variables:
        profile = Declared(PROFILE, Path | None, None)
        read = _profile_of(declared)
        parameters.append(_parameter(profile, variables, is_eager=True, callback=read))
    if alone:
        parameters.append(
            Parameter("version", Parameter.KEYWORD_ONLY, default=False, annotation=VersionFlag)
        )
    # Typer reads a command's flags from its signature.
    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    app.command(name or run.__name__, cls=_grouped(declared), help=run.__doc__)(command)


def _parameter(declared: Declared, variables: bool, **more: Any) -> Parameter:
    flag, hint, default = declared
    if declared.repeats:
        hint = GenericAlias(list, declared.kind) | None
        default = None
    elif default is MISSING:
        default = Parameter.empty
    annotation = Annotated[hint, _for_typer(flag, variables, **more)]  # type: ignore[valid-type]
    return Parameter(flag.key, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _for_typer(flag: Flag, variables: bool, **more: Any) -> Any:
    if flag.group is LAB:
        return typer.Option(flag.name, hidden=True)
    if flag.is_argument:
        return typer.Argument(metavar=flag.usage, help=flag.help, show_default=False)
    usual_variable = f"BITCHARGE_{flag.key.upper()}" if variables else None
    return typer.Option(
        flag.name,
        help=flag.help,
        metavar=flag.usage.partition(" ")[2] or None,
        envvar=flag.variable or usual_variable,
        case_sensitive=not flag.keyword,
        show_default=False,
        show_envvar=False,
        **more,
    )


def _profile_of(declared: dict[str, Declared]) -> Callable[..., Path | None]:
    def apply(context: typer.Context, path: Path | None) -> Path | None:
        """Its values become the defaults, so that flags and the environment override them."""
        if path is not None:
            from bitcharge.common.process.profile import read_profile

            public = {key: each for key, each in declared.items() if each.flag.group is not LAB}
            context.default_map = read_profile(path, public)
        return path

    return apply


def _grouped(declared: dict[str, Declared]) -> type[TyperCommand]:
    class Grouped(TyperCommand):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            groups: dict[Group, list[tuple[str, str]]] = {}
            for parameter in self.get_params(ctx):
                if line := parameter.get_help_record(ctx):
                    known = declared.get(parameter.name or "")
                    groups.setdefault(known.flag.group if known else OTHER, []).append(line)
            for group in sorted(groups, key=lambda group: group.use):
                with formatter.section(group.title):
                    formatter.write_dl(groups[group])

    return Grouped


def _terminate(number: int, _frame: FrameType | None) -> None:
    # An exception, unlike the default action, runs the clean-up of whatever is under way.
    raise SystemExit(128 + number)


def run_app(app: typer.Typer, name: str) -> None:
    """Run a program, and turn its expected failures into a message and an exit status."""
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S", stream=sys.stderr)
    logging.getLogger("bitcharge").setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, _terminate)
    # A script's background job starts with SIGINT ignored, and could not be stopped by it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        app(prog_name=name)
    except (InputError, RunError, OSError) as error:
        print(f"{name}: error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
