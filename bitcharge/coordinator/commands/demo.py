"""`coordinator demo`."""

from dataclasses import dataclass
from typing import Annotated

from bitcharge.common.process.extras import needs_extra
from bitcharge.common.process.flags import Flag, Group

DEMO = Group("The demo")


@dataclass(frozen=True)
class DemoFlags:
    host: Annotated[
        str, Flag(DEMO, "--host ADDRESS", "This machine's, to try a real phone. Default 127.0.0.1.")
    ] = "127.0.0.1"
    port: Annotated[
        int | None,
        Flag(DEMO, "--port N", "The first of the six ports that it uses. Default: free ones."),
    ] = None
    as_json: Annotated[bool, Flag(DEMO, "--json", "Print the addresses as one line of JSON.")] = (
        False
    )


def command(flags: DemoFlags) -> None:
    """Run a small car park of simulated wallboxes until Ctrl-C, with its pages to try.

    Example: coordinator demo
    """
    with needs_extra("ocpp,driver", "The demo"):
        from bitcharge.coordinator.demo import run_demo
    run_demo(flags.host, flags.as_json, flags.port)
