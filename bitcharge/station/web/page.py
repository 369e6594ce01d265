"""The status page: one document that needs nothing from anywhere else."""

from collections.abc import Sequence

from bitcharge.common.pages import document
from bitcharge.station.protocol.status import Status
from bitcharge.station.web import chart, tree
from bitcharge.station.web.history import PowerMeans
from bitcharge.station.web.snapshot import Snapshot, state_of
from bitcharge.station.web.wording import Wording
from bitcharge.version import __version__

PACKAGE = "bitcharge.station.web"

SPANS_S = {"10m": 600, "1h": 3600, "24h": 86_400}
DEFAULT_SPAN = "10m"

TONES = {
    "starting": "busy",
    "stuck": "bad",
    "adjusting": "busy",
    "empty": "idle",
    "waiting": "busy",
    "searching": "busy",
    "settled": "good",
    "equal_shares": "idle",
}

STYLE = document.asset(PACKAGE, "page.css")
SCRIPT = document.asset("bitcharge.common.pages", "refresh.js")
CONTENT_SECURITY_POLICY = document.content_security_policy(STYLE, SCRIPT)
TEMPLATE = document.templates(PACKAGE).get_template(
    "page.html",
    globals={"style": STYLE, "script": SCRIPT, "spans": SPANS_S, "version": __version__},
)


def render(
    latest: Snapshot | None, points: Sequence[PowerMeans], span: str, language: str, now_s: float
) -> str:
    say = Wording(language)
    status = latest.status if latest else None
    state = state_of(latest, now_s)
    tariff = status.tariff if status else None
    return TEMPLATE.render(
        say=say,
        status=status,
        state=state,
        tone=TONES[state],
        faults=_faults(status, say) if status else [],
        rows=list(tree.rows(status, say)) if status else [],
        span=span,
        chart=chart.lay_out(points, SPANS_S[span], now_s, say),
        tariff=tariff,
        prices=chart.lay_out_prices(tariff, say) if tariff and tariff.prices else None,
    )


def _faults(status: Status, say: Wording) -> list[str]:
    faults = list(status.faults)
    if (status.granted_w or 0) > status.capacity_w:
        faults.append(say("over_capacity"))
    elif over := [each for each in status.limits if (each.granted_w or 0) > each.left_w]:
        faults.append(say("over_limit", say.name(status, over[0])))
    return faults
