"""The `station` program."""

from bitcharge.common.process.loading import loading


def main() -> None:
    with loading():
        from bitcharge.common.process.program import run_app
        from bitcharge.station.commands import station_app

    run_app(station_app(), "station")
