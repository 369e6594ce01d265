"""`coordinator demo`."""

from typing import Annotated

from typer import Option

from bitcharge.common.process.extras import needs_extra

HostFlag = Annotated[
    str, Option(metavar="ADDRESS", help="This machine's address, to try it with a real phone.")
]
PortFlag = Annotated[
    int | None,
    Option(metavar="N", help="The first of the five ports that it uses.  [default: free ones]"),
]
JsonFlag = Annotated[bool, Option("--json", help="Print the addresses as one line of JSON.")]


def command(host: HostFlag = "127.0.0.1", port: PortFlag = None, as_json: JsonFlag = False) -> None:
    """Run a small car park of simulated wallboxes until Ctrl-C, with its pages to try.

    Example: coordinator demo
    """
    with needs_extra("ocpp,driver", "The demo"):
        from bitcharge.coordinator.demo import run_demo
    run_demo(host, as_json, port)
