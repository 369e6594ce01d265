"""Tell the operator, without letting a wallbox fill the disk."""

import logging

logger = logging.getLogger("bitcharge.wallbox")

REPEAT_S = 60.0
MAX_QUOTE = 60


def quote(text: object) -> str:
    """Make a wallbox's own words short and harmless enough for a log."""
    return ascii(str(text)[:MAX_QUOTE])


class Notices:
    """Logs each kind of message, known by its template, at most once a minute."""

    def __init__(self, name: str = "") -> None:
        """`name` is that of the bay or the box, where a process has several."""
        self._prefix = f"{name}: " if name else ""
        self._logged_s: dict[str, float] = {}

    def info(self, now_s: float, template: str, *values: object) -> None:
        self._log(logging.INFO, now_s, template, values)

    def warn(self, now_s: float, template: str, *values: object) -> None:
        self._log(logging.WARNING, now_s, template, values)

    def _log(self, level: int, now_s: float, template: str, values: tuple[object, ...]) -> None:
        if template not in self._logged_s or now_s >= self._logged_s[template] + REPEAT_S:
            self._logged_s[template] = now_s
            logger.log(level, "%s" + template, self._prefix, *values)
