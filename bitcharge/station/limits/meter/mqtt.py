"""The edge for a meter that publishes over MQTT."""

import selectors
import ssl
import threading
import time
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from bitcharge.errors import InputError
from bitcharge.station.limits.meter.address import MqttAddress
from bitcharge.station.limits.meter.listener import Listener
from bitcharge.station.limits.meter.values import BadReading, from_payload

KEEPALIVE_S = 10
TICK_S = 0.25
ONLINE = (b"online", b"true", b"1", b"on", b"connected", b"ready")


class Subscriber:
    def __init__(self, address: MqttAddress, meter: Listener) -> None:
        self._address = address
        self._meter = meter
        client = Client(CallbackAPIVersion.VERSION2)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        if address.user:
            client.username_pw_set(address.user, address.password)
        if address.tls:
            try:
                client.tls_set(ca_certs=address.ca_file)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"cannot use ca={address.ca_file!r}. Give the broker's CA as a PEM file."
                ) from error
        self._client = client
        self._why_lost = ""
        """What to complain of, should the connection end at this point."""
        self._is_online = False
        """What the `online=` topic last said. While it is set, the last reading is repeated."""
        self._last_w: float | None = None

    def listen(self, stop: threading.Event) -> None:
        address = self._address
        # What was published while we were away is unknown.
        self._is_online = False
        self._last_w = None
        other = "a plain port needs mqtt://" if address.tls else "a port for TLS needs mqtts://"
        self._why_lost = f"{address.label} hung up or did not answer. Check the port: {other}"
        try:
            self._client.connect(address.host, address.port, KEEPALIVE_S)
            self._pump(stop)
        except ssl.SSLCertVerificationError as error:
            self._why_lost = f"the broker's certificate is not trusted: {error.verify_message}"
            self._why_lost += ". Check ca= and the host's name"
        except (ssl.SSLError, ConnectionResetError):
            pass
        except OSError as error:
            self._why_lost = (
                f"cannot reach the broker at {address.label}: {error.strerror or error}"
            )
        self._meter.complain(self._why_lost)

    def _pump(self, stop: threading.Event) -> None:
        """The library's own loop uses select(), which fails once a process has 1,024 files open."""
        client = self._client
        connection = client.socket()
        if connection is None:
            return
        repeat_due_s = 0.0
        with selectors.DefaultSelector() as selector:
            selector.register(connection.fileno(), selectors.EVENT_READ)
            while client.socket() and not stop.is_set():
                buffered = isinstance(connection, ssl.SSLSocket) and connection.pending()
                if buffered or selector.select(TICK_S):
                    client.loop_read()
                client.loop_write()
                client.loop_misc()
                if self._is_online and self._last_w is not None and time.monotonic() > repeat_due_s:
                    self._meter.deliver(self._last_w)
                    repeat_due_s = time.monotonic() + TICK_S
        client.disconnect()

    def _on_connect(self, client: Client, _: Any, _flags: Any, code: ReasonCode, *__: Any) -> None:
        if code.is_failure:
            self._why_lost = f"the broker refuses us: {code}. Check the user and the password"
        else:
            self._why_lost = f"lost the broker at {self._address.label}"
            self._meter.connected()
            topics = filter(None, (self._address.topic, self._address.online_topic))
            client.subscribe([(topic, 0) for topic in topics])

    def _on_subscribe(self, _client: Any, _user: Any, _id: int, codes: list[Any], *_: Any) -> None:
        if any(code.is_failure for code in codes):
            self._meter.complain("the broker does not let us read the topic")

    def _on_message(self, _client: Client, _user: Any, message: MQTTMessage) -> None:
        if message.topic == self._address.online_topic:
            self._is_online = message.payload.strip(b' "\r\n').lower() in ONLINE
            if not self._is_online:
                self._last_w = self._last_w if self._address.is_standing else None
                self._complain_of_absence()
        # A retained message was stored by the broker, and may be of any age.
        elif self._address.is_standing or not message.retain:
            self._on_value(message.payload)

    def _on_value(self, payload: bytes | bytearray) -> None:
        address = self._address
        try:
            self._last_w = from_payload(payload, address)
        except BadReading as error:
            self._last_w = None
            self._meter.complain(str(error))
            return
        if address.is_standing and address.online_topic and not self._is_online:
            # It may have outlived its sender. It is repeated once that is online.
            self._complain_of_absence()
        else:
            self._meter.deliver(self._last_w)

    def _complain_of_absence(self) -> None:
        self._meter.complain(f"{self._address.online_topic} does not say that it is online")
