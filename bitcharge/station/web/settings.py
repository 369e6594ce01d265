"""Where the status page is served."""

from dataclasses import dataclass
from typing import Annotated

from bitcharge.common.process.flags import Flag, Group

PAGE = Group("The status page")


@dataclass(frozen=True)
class WebSettings:
    port: Annotated[
        int | None,
        Flag(
            PAGE, "--http-port PORT", "Serve a status page, /metrics and /healthz.", (1, 65535, "")
        ),
    ] = None
    host: Annotated[
        str, Flag(PAGE, "--http-host HOST", "Where that page listens. Default 127.0.0.1.")
    ] = "127.0.0.1"
