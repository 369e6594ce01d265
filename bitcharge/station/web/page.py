"""The status page: one document that needs nothing from anywhere else."""

from collections.abc import Sequence
from typing import NamedTuple

from bitcharge.common.pages import document
from bitcharge.station.protocol.status import Phase, Status
from bitcharge.station.web import chart, tree
from bitcharge.station.web.history import PowerMeans
from bitcharge.station.web.snapshot import Snapshot
from bitcharge.version import __version__

PACKAGE = "bitcharge.station.web"


class Span(NamedTuple):
    label: str
    length_s: float


class Headline(NamedTuple):
    label: str
    tone: str
    meaning: str


SPANS = {"10m": Span("10 min", 600), "1h": Span("1 hour", 3600), "24h": Span("24 hours", 86_400)}
DEFAULT_SPAN = "10m"

STARTING = Headline("Starting", "busy", "The station has not begun its rounds yet.")
STUCK = Headline("Stuck", "bad", "The rounds have stopped. Cars stop charging as their leases end.")
FOLLOWING = Headline("Adjusting", "busy", "Some cars get more once others have turned down.")
STATES = {
    Phase.EMPTY: Headline("No bays", "idle", "No bay is connected."),
    Phase.WAITING: Headline(
        "Waiting", "busy", "No grant rises until leases that may still be running have ended."
    ),
    Phase.SEARCHING: Headline("Searching", "busy", "The cars are working out new shares."),
    Phase.SETTLED: Headline("Settled", "good", "The shares hold until the cars or a limit change."),
    Phase.EQUAL_SHARES: Headline(
        "Equal shares", "idle", "Too few bays to hide one among the others, so none reports."
    ),
}


def _kw(power_w: int) -> str:
    return f"{power_w / 1000:,.{1 if power_w < 1_000_000 else 0}f}"


STYLE = document.asset(PACKAGE, "page.css")
SCRIPT = document.asset("bitcharge.common.pages", "refresh.js")
CONTENT_SECURITY_POLICY = document.content_security_policy(STYLE, SCRIPT)
TEMPLATE = document.templates(PACKAGE).get_template(
    "page.html",
    globals={"style": STYLE, "script": SCRIPT, "spans": SPANS, "version": __version__, "kw": _kw},
)


def render(latest: Snapshot | None, points: Sequence[PowerMeans], span: str, now_s: float) -> str:
    if latest is None:
        status, state = None, STARTING
    else:
        status = latest.status
        following = status.phase is Phase.SETTLED and status.following
        state = (
            STUCK if latest.is_stale(now_s) else FOLLOWING if following else STATES[status.phase]
        )
    return TEMPLATE.render(
        status=status,
        state=state,
        faults=_faults(status) if status else [],
        rows=list(tree.rows(status)) if status else [],
        span=span,
        chart=chart.lay_out(points, SPANS[span].length_s, now_s),
    )


def _faults(status: Status) -> list[str]:
    faults = list(status.faults)
    if (status.granted_w or 0) > status.capacity_w:
        faults.append("The grants are above the capacity, and are being lowered.")
    elif over := [each.name for each in status.limits if (each.granted_w or 0) > each.left_w]:
        faults.append(f"The grants are above the limit of {over[0]}, and are being lowered.")
    return faults
