"""`coordinator size`."""

from dataclasses import dataclass
from typing import Annotated

from bitcharge.common.process.flags import Flag
from bitcharge.coordinator.experiments.flags import LIMIT
from bitcharge.coordinator.replay.advice import advise
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.results import print_sizing, tell_what_was_read, write_sizing
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.coordinator.replay.sizing import size
from bitcharge.coordinator.replay.study import run_study
from bitcharge.coordinator.report.output import OutputFolder
from bitcharge.errors import InputError


@dataclass(frozen=True)
class SizeFlags(Flags):
    served: Annotated[
        float, Flag(LIMIT, "--served SHARE", "The share of drivers to fully serve. Default 0.95.")
    ] = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.served <= 1:
            raise InputError(
                f"--served is {self.served:g}; give a share above 0 and up to 1, such as 0.95"
            )
        if self.live and self.site_file:
            raise InputError(
                "size --site cannot be played --live, since a station reads its limits from the "
                "site file. Leave out --live, put the answer in that file, and then use "
                "replay --live."
            )


def command(flags: SizeFlags) -> None:
    """Recommend a limit and a fuse that fully serve a share of a log's drivers.

    Cars plan on what their drivers stated, or on nothing, and cannot charge below 6 A. Writes
    report.html and the schedule recommended.csv. curve.csv and schedule.csv are for the smallest
    limit under the flags as given, by default a best case, and --live plays that one. A --capacity
    is only marked on the curve. With no log yet, see `coordinator log`.
    With --site, all root circuits are scaled alike, and the circuits below them stay as they are.

    Example: coordinator size examples/sessions.csv --served 0.95
    """
    with OutputFolder(flags.output.folder, "size", flags.inputs) as folder:
        scenario = Scenario.read(flags)
        tell_what_was_read(scenario)
        sizing = size(scenario, flags.served)
        advice = advise(scenario, sizing)
        study = run_study(scenario, sizing.capacity_kw, sized=True)
        report = write_sizing(folder, study, sizing, advice)
    print_sizing(study, sizing, advice, report)
