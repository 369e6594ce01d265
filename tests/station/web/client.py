"""Read a station's pages as a monitoring system would."""

from http.client import HTTPConnection
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from bitcharge.station.protocol.status import Counters, Phase, Status


class Answer(NamedTuple):
    code: int
    text: str
    headers: dict


def fetch(port, path, method="GET", host="127.0.0.1"):
    """The code is 0 where nothing answers."""
    connection = HTTPConnection(host, port, timeout=20)
    try:
        connection.request(method, path)
        reply = connection.getresponse()
        return Answer(reply.status, reply.read().decode(), dict(reply.headers))
    except OSError:
        return Answer(0, "", {})
    finally:
        connection.close()


def parse_metrics(text):
    """Values by name without the prefix. A labelled one is keyed as `phase=settled`."""
    return {
        "=".join([sample.name.removeprefix("bitcharge_"), *sample.labels.values()]): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def metrics(port):
    return parse_metrics(fetch(port, "/metrics").text)


def status(**changes):
    fields = {
        "phase": Phase.SETTLED,
        "capacity_w": 50_000,
        "granted_w": 49_500,
        "draw_w": 41_000,
        "gamma": 0.25,
        "evs": 7,
        "lost_evs": 0,
        "counters": Counters(rounds=1234, incomplete_rounds=5, rejected_messages=3),
    }
    return Status(**fields | changes)
