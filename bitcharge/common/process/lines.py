"""Lines from a pipe, for a loop that cannot wait for them."""

import os


class LineReader:
    def __init__(self, descriptor: int) -> None:
        os.set_blocking(descriptor, False)
        self._descriptor = descriptor
        self._rest = b""

    def read(self) -> list[str]:
        """The whole lines that have arrived since the last call."""
        try:
            data = os.read(self._descriptor, 1 << 16)
        except BlockingIOError:
            return []
        *lines, self._rest = (self._rest + data).split(b"\n")
        return [line.decode() for line in lines]

    def latest(self) -> str | None:
        lines = self.read()
        return lines[-1] if lines else None
