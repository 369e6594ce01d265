"""A phone without a browser, and the signs that it scans."""

import json
import re
import time
import urllib.error
import urllib.request
from datetime import UTC, datetime
from typing import NamedTuple

from tests.support import run


class Answer(NamedTuple):
    status: int
    text: str
    headers: dict

    @property
    def json(self):
        return json.loads(self.text)


def in_hours(hours):
    return datetime.fromtimestamp(round(time.time() + 3600 * hours), UTC).isoformat()


def print_signs(path, *flags):
    result = run("ev-client", *flags, "--signs", path)
    assert result.returncode == 0, result.stderr
    return re.findall(r'href="([^"]*)"', path.read_text())


class Phone:
    def __init__(self):
        handlers = urllib.request.HTTPCookieProcessor(), urllib.request.ProxyHandler({})
        self._opener = urllib.request.build_opener(*handlers)

    def send(self, url, body=None, headers=None, method="GET"):
        """The status is 0 where nobody listens."""
        request = urllib.request.Request(url, body, headers or {}, method=method)
        try:
            response = self._opener.open(request, timeout=20)
        except urllib.error.HTTPError as error:
            response = error
        except OSError as error:
            return Answer(0, str(error), {})
        with response:
            return Answer(response.status, response.read().decode(), dict(response.headers))

    def get(self, link):
        return self.send(f"{link}/need")

    def put(self, link, energy_kwh=10, depart=None, headers=None, **more):
        body = json.dumps({"energy_kwh": energy_kwh, "depart": depart or in_hours(2), **more})
        return self.send(f"{link}/need", body.encode(), headers, "PUT")
