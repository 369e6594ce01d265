"""A TCP link to a station's two ports on loopback, which can be slow, stall, or lose its way."""

import asyncio
import threading
import time
from collections import Counter
from contextlib import suppress

from tests.support import free_port


class Proxy:
    """Side 0 carries the broadcasts, and side 1 the replies."""

    def __init__(self, station_port, trip_s=0.0):
        self.port, self.trip_s = free_port(), trip_s
        self.address = f"127.0.0.1:{self.port}"
        self.stalled_until_s = 0.0
        self.blocked = set()
        """Sides on which nothing passes."""
        self.connections, self.sent_bytes = Counter(), 0
        self._forgotten = Counter()
        self._station_port, self._ready = station_port, threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=(self._serve(),))

    def __enter__(self):
        self._thread.start()
        assert self._ready.wait(30)
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    def stall(self, duration_s):
        self.stalled_until_s = time.monotonic() + duration_s

    def forget(self, side):
        """As a NAT does: the open connections lead nowhere, and neither end is told."""
        self._forgotten[side] = self.connections[side]

    async def _serve(self):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        servers = [
            await asyncio.start_server(
                lambda *ends, side=side: self._relay(side, *ends), "127.0.0.1", self.port + side
            )
            for side in (0, 1)
        ]
        self._ready.set()
        await self._stop.wait()
        for server in servers:
            server.close()

    async def _relay(self, side, ev_reader, ev_writer):
        self.connections[side] += 1
        number, writers = self.connections[side], [ev_writer]

        def is_open():
            if side in self.blocked:
                self.forget(side)
            return number > self._forgotten[side]

        with suppress(OSError, asyncio.CancelledError):
            reader, writer = await asyncio.open_connection("127.0.0.1", self._station_port + side)
            writers.append(writer)
            ways = [
                self._carry(ev_reader, writer, is_open, counted=True),
                self._carry(reader, ev_writer, is_open, counted=False),
            ]
            await asyncio.wait(map(asyncio.create_task, ways), return_when="FIRST_COMPLETED")
        for writer in writers:
            writer.close()

    async def _carry(self, reader, writer, is_open, counted):
        under_way = asyncio.Queue()

        async def deliver():
            while (item := await under_way.get())[1]:
                while (wait_s := max(item[0], self.stalled_until_s) - time.monotonic()) > 0:
                    await asyncio.sleep(wait_s)
                if is_open() and not writer.is_closing():
                    writer.write(item[1])

        delivering = asyncio.create_task(deliver())
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                self.sent_bytes += len(data) * counted
                under_way.put_nowait((time.monotonic() + self.trip_s / 2, data))
        under_way.put_nowait((0.0, b""))
        await delivering
