"""Read-only HTTP in which no client can hold more than a bounded share of time or memory."""

import contextlib
import io
import socket
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import BaseServer, ThreadingTCPServer
from typing import Any

from bitcharge.common.process.clock import elapsed_s
from bitcharge.station.web import page
from bitcharge.station.web.board import TEXT, Board, HttpAnswer

MAX_CONNECTIONS = 64
MAX_CONNECTION_S = 10.0
MAX_REQUEST_BYTES = 32_768


class WebServer(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, listener: socket.socket, board: Board) -> None:
        # Not TCPServer's, which would open a socket of its own.
        BaseServer.__init__(self, listener.getsockname(), _Handler)
        self.socket = listener
        self.board = board
        self._opened_s: dict[socket.socket, float] = {}
        self._changed = threading.Condition()

    def process_request(self, request: Any, client_address: Any) -> None:
        with self._changed:
            if len(self._opened_s) >= MAX_CONNECTIONS:
                # The oldest goes, not the newest, so that idle clients cannot lock out a probe.
                _hang_up(next(iter(self._opened_s)))
                self._changed.wait_for(lambda: len(self._opened_s) < MAX_CONNECTIONS)
            self._opened_s[request] = elapsed_s()
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._changed:
            self._opened_s.pop(request, None)
            self._changed.notify()
        super().shutdown_request(request)

    def service_actions(self) -> None:
        # A timeout on the socket would not do: each dripped byte starts it anew.
        with self._changed:
            for connection, opened_s in self._opened_s.items():
                if elapsed_s() - opened_s > MAX_CONNECTION_S:
                    _hang_up(connection)

    def handle_error(self, request: Any, client_address: Any) -> None:
        # Clients that hang up must not be able to fill the station's log.
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)


def _hang_up(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    error_content_type = TEXT
    error_message_format = "%(code)d %(explain)s\n"

    def handle(self) -> None:
        # The standard parser would hold over 6 MB of headers for each client.
        head = bytearray()
        while line := self.rfile.readline(MAX_REQUEST_BYTES - len(head)):
            head += line
            if line in (b"\r\n", b"\n"):
                self.rfile.close()
                self.rfile = io.BytesIO(head)
                self.handle_one_request()
                return

    def do_GET(self) -> None:
        accepted = self.headers.get("Accept-Language", "")
        self._send(self.server.board.answer(self.path, elapsed_s(), accepted))

    def do_POST(self) -> None:
        self._send(HttpAnswer(HTTPStatus.METHOD_NOT_ALLOWED, TEXT, "The station is read-only.\n"))

    do_HEAD = do_GET
    do_PUT = do_PATCH = do_DELETE = do_POST

    def _send(self, reply: HttpAnswer) -> None:
        # A fault may quote a file name that is not valid Unicode.
        body = reply.body.encode(errors="replace")
        self.send_response(reply.code)
        self.send_header("Content-Type", reply.content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Allow", "GET, HEAD")
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", page.CONTENT_SECURITY_POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def version_string(self) -> str:
        return "bitcharge"

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged: the log is the station's, and anyone can make them."""
