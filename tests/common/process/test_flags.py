"""Every command takes its flags from one dataclass."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import pytest
from typer.testing import CliRunner

from bitcharge.common.process.flags import Flag, Group, Text
from bitcharge.common.process.program import add_command, new_app
from bitcharge.errors import InputError

GROUP = Group("The test")


@dataclass(frozen=True)
class Part:
    first_day: Annotated[Text, Flag(GROUP, "--from DATE")] = None
    columns: Annotated[tuple[str, ...], Flag(GROUP, "--column NAME")] = ()


@dataclass(frozen=True)
class Settings:
    file: Annotated[Path, Flag(GROUP, "FILE")]
    count: Annotated[int, Flag(GROUP, "--count N", within=(1, 9, "cars"))] = 1
    secret: Annotated[Text, Flag(GROUP, "--secret TEXT", variable="BITCHARGE_OTHER_NAME")] = None
    part: Part = field(default_factory=Part)


def invoke(*arguments, environment=None, variables=True):
    """The result, and the settings that the command was run with."""
    seen = []

    def command(settings: Settings):
        seen.append(settings)

    app = new_app()
    add_command(app, command, variables=variables)
    return CliRunner().invoke(app, arguments, env=environment, catch_exceptions=False), seen


def test_an_argument_and_the_flags_of_a_part_reach_the_command():
    _, seen = invoke("log.csv", "--from", "May", "--column", "a", "--column", "b")
    assert seen == [Settings(Path("log.csv"), part=Part("May", ("a", "b")))]


def test_an_argument_with_no_default_must_be_given():
    result, seen = invoke()
    assert result.exit_code == 2
    assert "FILE" in result.output
    assert not seen


@pytest.mark.parametrize(("variables", "count"), [(True, 5), (False, 1)])
def test_a_command_without_variables_reads_only_those_that_are_named(variables, count):
    environment = {"BITCHARGE_COUNT": "5", "BITCHARGE_OTHER_NAME": "word"}
    _, seen = invoke("log.csv", environment=environment, variables=variables)
    assert seen == [Settings(Path("log.csv"), count, "word")]


@pytest.mark.parametrize("value", ["0", "10", "9" * 400], ids=["low", "high", "huge"])
def test_a_number_out_of_range_is_refused_with_its_range(value):
    with pytest.raises(InputError, match=f"--count is {value}; give a number from 1 to 9 cars"):
        invoke("log.csv", "--count", value)
