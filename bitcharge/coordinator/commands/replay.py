"""`coordinator replay`."""

from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.results import print_replay, tell_what_was_read, write_replay
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.coordinator.replay.study import run_study
from bitcharge.coordinator.report.output import OutputFolder
from bitcharge.errors import InputError


def command(flags: Flags) -> None:
    """Play a log of charging sessions against a limit.

    Says how many drivers get their charge, and writes schedule.csv and report.html. The log's
    columns and spelling are recognised, so --column and the flags beside it are needed only when
    a message asks for one.

    Example: coordinator replay examples/sessions.csv --capacity 25
    """
    if flags.capacity is None and not (flags.capacity_files or flags.solar or flags.site_file):
        raise InputError(
            "Give the site's limit with --capacity KW, --site, --capacity-file or --solar. "
            "`coordinator size` finds the limit that a log needs."
        )
    with OutputFolder(flags.output.folder, "replay", flags.inputs) as folder:
        scenario = Scenario.read(flags)
        tell_what_was_read(scenario)
        study = run_study(scenario, flags.capacity)
        report = write_replay(folder, study)
    print_replay(study, report)
