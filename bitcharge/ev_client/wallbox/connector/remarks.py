"""What the log says when a connector's state changes."""

import math

from bitcharge.common.process.notices import Notices


class Remarks:
    def __init__(self, notices: Notices) -> None:
        self.notices = notices
        self._faulty = False
        self._asleep = False

    def on_fault(self, stuck_w: int, wanted_w: int, now_s: float) -> None:
        if stuck_w:
            self.notices.warn(
                now_s,
                "Wallbox fault: it should keep to %.2f kW but may be drawing %.2f kW. "
                "That stays reserved, and the other cars make room.",
                wanted_w / 1000,
                stuck_w / 1000,
            )
        elif self._faulty:
            self.notices.info(now_s, "The wallbox is within its limit again.")
        self._faulty = stuck_w > 0

    def on_appetite(
        self, usable_w: int | None, before_w: int | None, asleep: bool, now_s: float
    ) -> None:
        if asleep and not self._asleep:
            self.notices.warn(
                now_s,
                "The car has not woken after a pause. It is offered power again now and then. "
                "If it is not full, its driver should unlock it, or plug it in again.",
            )
        elif usable_w == 0 and before_w != 0:
            self.notices.info(now_s, "The car takes nothing, so its share goes back for now.")
        elif usable_w and before_w != 0 and usable_w < (before_w or math.inf):
            self.notices.info(
                now_s, "The car needs no more than %.2f kW. The rest goes back.", usable_w / 1000
            )
        self._asleep = asleep

    def on_hidden_current(self, neutral: bool, now_s: float) -> None:
        advice = "On a grid with no neutral, write neutral = false and voltage = 230 in the file."
        self.notices.warn(
            now_s,
            "The wallbox reports more power than its currents explain, so the car stays counted "
            "on all its bay's lines. Check its meter, and the voltage in the site file.%s",
            f" {advice}" if neutral else "",
        )

    def on_no_start(self, paused: bool, now_s: float) -> None:
        self.notices.warn(
            now_s,
            "A car is plugged in, but the wallbox %s. Show it a card, set it to start "
            "by itself, or give ev-client --remote-start.",
            "ended its session at a pause" if paused else "has not started it",
        )
