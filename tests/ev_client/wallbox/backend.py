"""A billing back end on bare `websockets`."""

import json
import queue
import threading
import time
from contextlib import suppress

from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from tests.support import free_port

TIME = "2030-01-01T00:00:00Z"


class Books:
    """What a back end answers, and what it has been told."""

    def __init__(self):
        self.calls, self.bad_cards, self.failing = [], set(), set()
        self.next_id, self.boot_status = 4711, "Accepted"

    def of(self, action):
        return [payload for each, payload in self.calls if each == action]

    def answer(self, unique_id, action, payload):
        if action in self.failing:
            return json.dumps([4, unique_id, "InternalError", "", {}])
        self.calls.append((action, payload))
        is_bad = str(payload.get("idTag")) in self.bad_cards
        card = {"status": "Blocked" if is_bad else "Accepted"}
        replies = {
            "BootNotification": {"status": self.boot_status, "currentTime": TIME, "interval": 30},
            "Heartbeat": {"currentTime": TIME},
            "Authorize": {"idTagInfo": card},
            "StartTransaction": {"idTagInfo": card, "transactionId": self.next_id},
        }
        self.next_id += action == "StartTransaction"
        return json.dumps([3, unique_id, replies.get(action, {})])


class Backend(Books):
    def __init__(self, tls=None):
        super().__init__()
        self.port, self.frames, self.logins = free_port(), [], []
        self.url = f"{'wss' if tls else 'ws'}://127.0.0.1:{self.port}/ocpp"
        self._tls, self._replies = tls, queue.Queue()

    def __enter__(self):
        self._server = serve(
            self._converse, "127.0.0.1", self.port, ssl=self._tls, subprotocols=["ocpp1.6"]
        )
        self._thread = threading.Thread(target=self._server.serve_forever)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._thread.join()

    def _converse(self, connection):
        self._connection, request = connection, connection.request
        self.logins.append((request.path, request.headers.get("Authorization")))
        with suppress(ConnectionClosed):
            for frame in connection:
                self.frames.append(("out", frame))
                kind, *rest = json.loads(frame)
                if kind == 2:
                    self._send(self.answer(*rest), connection)
                else:
                    self._replies.put(rest)

    def _send(self, frame, connection):
        self.frames.append(("in", frame))
        connection.send(frame)

    def call(self, action, **payload):
        """To the box that connected last."""
        unique_id = f"call {time.monotonic()}"
        self._send(json.dumps([2, unique_id, action, payload]), self._connection)
        answered_id, reply, *_ = self._replies.get(timeout=30)
        assert answered_id == unique_id
        return reply
