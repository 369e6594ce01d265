"""Takes up the bays that are added to the site file while the others charge."""

import logging
import math
from collections.abc import Callable, Sequence

from bitcharge.common.site.site_file import MAX_BYTES, parse_site
from bitcharge.common.site.wiring import Bay
from bitcharge.errors import InputError
from bitcharge.ev_client.runtime.settings import BaySettings
from bitcharge.tables.text import read_bytes

logger = logging.getLogger("bitcharge")

# A file may be caught half-written, so it counts only once it has read the same twice.
READ_EVERY_S = 1.0
# The cause of a failure may be in another file, such as a password that is still missing.
RETRY_S = 5.0


class SiteEdits:
    """A watcher."""

    def __init__(
        self, settings: BaySettings, bays: Sequence[Bay], add: Callable[[Bay], None]
    ) -> None:
        """`add` raises `InputError` for a bay that cannot be served."""
        assert settings.site_file is not None
        self.problem: str | None = None
        """Why the bays that are served are not those of the file."""
        self._settings = settings
        self._path = settings.site_file
        self._served = {bay.name: bay for bay in bays}
        self._add = add
        self._due_s = -math.inf
        self._last_read = b""
        self._parsed = b""
        self._wanted = list(bays)

    def see(self, now_s: float) -> None:
        pass

    def tick(self, now_s: float) -> None:
        # A pipe can be read only once, and an editor may take the file away for a moment.
        if now_s < self._due_s or not self._path.is_file():
            return
        try:
            self._follow_file()
            problem = None
        except InputError as error:
            problem = str(error)
        if problem and problem != self.problem:
            logger.warning("%s", problem)
        self.problem = problem
        self._due_s = now_s + (RETRY_S if problem else READ_EVERY_S)

    def _follow_file(self) -> None:
        data = read_bytes(self._path, MAX_BYTES)
        has_settled = data == self._last_read
        self._last_read = data
        if has_settled and data != self._parsed:
            site = parse_site(data, str(self._path))
            self._wanted = self._settings.chosen(site, has_wallboxes=True)
            self._parsed = data
        for bay in self._wanted:
            if bay.name not in self._served:
                self._add(bay)
                self._served[bay.name] = bay
                logger.info("%s: this bay is new in %s, and is served now.", bay.name, self._path)
        self._check_served()

    def _check_served(self) -> None:
        wanted = {bay.name: bay for bay in self._wanted}
        for name, bay in self._served.items():
            if wanted.get(name) != bay:
                raise InputError(
                    f"{name}: this bay has been changed or removed in {self._path}. It is served "
                    "as it was until ev-client is restarted."
                )
