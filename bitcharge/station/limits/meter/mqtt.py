"""The edge for a meter that publishes over MQTT."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from bitcharge.errors import InputError
from bitcharge.station.limits.meter.address import MqttAddress
from bitcharge.station.limits.meter.source import MeterCapacity
from bitcharge.station.limits.meter.values import BadReading, from_payload

KEEPALIVE_S = 10
LONGEST_RETRY_S = 2
STOP_WAIT_S = 1.0


class _Subscriber:
    def __init__(self, address: MqttAddress, source: MeterCapacity) -> None:
        self._address = address
        self._source = source

    def on_connect(
        self, client: Client, _user: Any, _flags: Any, code: ReasonCode, *_: Any
    ) -> None:
        if code.is_failure:
            self._source.complain(f"the broker refuses us: {code}")
        else:
            client.subscribe(self._address.topic)

    def on_connect_fail(self, *_: Any) -> None:
        also = ", or its certificate is not trusted" if self._address.tls else ""
        self._source.complain(f"cannot reach the broker at {self._address.label}{also}")

    def on_subscribe(self, _client: Any, _user: Any, _id: int, codes: list[Any], *_: Any) -> None:
        if any(code.is_failure for code in codes):
            self._source.complain("the broker does not let us read the topic")

    def on_message(self, _client: Client, _user: Any, message: MQTTMessage) -> None:
        # The broker sets this only on a stored message, which may be of any age.
        if message.retain:
            return
        try:
            self._source.deliver(from_payload(message.payload, self._address))
        except BadReading as error:
            self._source.complain(str(error))


@contextmanager
def subscribed(address: MqttAddress, source: MeterCapacity) -> Iterator[None]:
    client, subscriber = Client(CallbackAPIVersion.VERSION2), _Subscriber(address, source)
    client.on_connect, client.on_connect_fail = subscriber.on_connect, subscriber.on_connect_fail
    client.on_subscribe, client.on_message = subscriber.on_subscribe, subscriber.on_message
    if address.user:
        client.username_pw_set(address.user, address.password)
    if address.tls:
        try:
            client.tls_set(ca_certs=address.ca_file)
        except OSError as error:
            raise InputError(
                f"--meter: cannot use ca={address.ca_file}. Give the broker's CA as a PEM file."
            ) from error
    client.reconnect_delay_set(1, LONGEST_RETRY_S)
    client.connect_async(address.host, address.port, KEEPALIVE_S)
    client.loop_start()
    try:
        yield
    finally:
        client.disconnect()
        # This waits for a connection attempt to time out, which must not hold up our exit.
        stopping = threading.Thread(target=client.loop_stop, daemon=True)
        stopping.start()
        stopping.join(STOP_WAIT_S)
