"""The `ev-client` program."""

from bitcharge.common.process.loading import loading


def main() -> None:
    with loading():
        from bitcharge.common.process.program import add_command, new_app, run_app
        from bitcharge.ev_client.start import start

    app = new_app()
    add_command(app, start, alone=True)
    run_app(app, "ev-client")
