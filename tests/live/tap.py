"""Stands between real EVs and a real station, to record, replay or add to their messages."""

import queue
import threading

import zmq

from tests.support import free_port


class Tap:
    def __init__(self, station_port):
        self.port = free_port()
        self.replies, self.broadcasts = [], []
        self._station_port = station_port
        self._extra = queue.SimpleQueue()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._relay)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    def broadcast(self, *frames):
        self._extra.put(frames)

    @property
    def idle(self):
        return self._extra.empty()

    def _relay(self):
        context = zmq.Context()
        pub, pull, sub, push = map(context.socket, (zmq.PUB, zmq.PULL, zmq.SUB, zmq.PUSH))
        pub.bind(f"tcp://127.0.0.1:{self.port}")
        pull.bind(f"tcp://127.0.0.1:{self.port + 1}")
        sub.subscribe(b"")
        sub.connect(f"tcp://127.0.0.1:{self._station_port}")
        push.connect(f"tcp://127.0.0.1:{self._station_port + 1}")
        while not self._stop.is_set():
            for socket in zmq.select([pull, sub], [], [], 0.02 if self.idle else 0)[0]:
                record, onward = (self.replies, push) if socket is pull else (self.broadcasts, pub)
                record.append(socket.recv())
                onward.send(record[-1])
            if not self.idle:
                pub.send_multipart(self._extra.get())
        context.destroy(linger=0)
