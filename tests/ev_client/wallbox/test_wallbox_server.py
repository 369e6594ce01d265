"""Who may connect to an ev-client's wallbox port, and what its flags refuse."""

import base64
import datetime
import ipaddress
import json
import socket
import ssl
import subprocess
import sys

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from bitcharge.common.site.wiring import Bay
from bitcharge.errors import InputError, RunError
from bitcharge.ev_client.wallbox import WallboxSettings, open_wallboxes
from bitcharge.ev_client.wallbox.server.cards import read_cards
from tests.settings import wallbox_with
from tests.support import free_port


def open_wallbox(settings):
    return open_wallboxes(settings, None)


def dial(port, path="box", credentials=None, protocol="ocpp1.6", tls=None):
    headers = (
        {"Authorization": f"Basic {base64.b64encode(credentials).decode()}"} if credentials else {}
    )
    url = f"{'wss' if tls else 'ws'}://127.0.0.1:{port}/{path}"
    return connect(url, subprotocols=[protocol], additional_headers=headers, ssl=tls, proxy=None)


def call(connection, action, **payload):
    connection.send(json.dumps([2, "h", action, payload]))
    while (answer := json.loads(connection.recv(timeout=20)))[1] != "h":
        pass
    return answer[2]


def is_served(connection):
    return "currentTime" in call(connection, "Heartbeat")


def refusal(*arguments, **options):
    with pytest.raises(InvalidStatus) as caught, dial(*arguments, **options):
        pass
    return caught.value.response.status_code


def test_only_the_named_box_with_its_password_is_admitted(caplog):
    port = free_port()
    with open_wallbox(WallboxSettings(port, box_id="bay 1", password="c0ffee")):
        assert refusal(port, "bay%201") == 401
        assert refusal(port, "bay%201", b"bay 1:tea") == 401
        assert refusal(port, "other", b"other:c0ffee") == 404
        assert refusal(port, "bay%201", b"bay 1:c0ffee", "ocpp1.5") == 400
        for password in (b"c0ffee", b"\xc0\xff\xee"):
            with dial(port, "any/path/bay%201", b"bay 1:" + password) as connection:
                assert is_served(connection)
    assert "Refused a wallbox" in caplog.text and "c0ffee" not in caplog.text


def test_a_box_replaces_its_own_dead_connection_but_not_another_box(caplog):
    port = free_port()
    with open_wallbox(WallboxSettings(port)), dial(port) as old:
        assert is_served(old)
        assert refusal(port, "second") == 409
        with dial(port) as new:
            assert is_served(new)
            with pytest.raises(ConnectionClosed):
                is_served(old)
    assert caplog.text.count("has displaced one that was still open") == 1


def write_certificate(folder, key=None):
    key, now = key or ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )
    return folder / "cert.pem", folder / "key.pem"


def test_tls_is_served_and_a_missing_key_is_explained(tmp_path):
    port, (cert, key) = free_port(), write_certificate(tmp_path)
    with (
        open_wallbox(wallbox_with(port, tls_cert=cert, tls_key=key)),
        dial(port, tls=ssl.create_default_context(cafile=cert)) as connection,
    ):
        assert is_served(connection)
    with pytest.raises(InputError, match="without --tls-key"):
        open_wallbox(wallbox_with(port, tls_cert=cert))


def test_a_taken_port_is_reported():
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(RunError, match="--ocpp-port"),
        open_wallbox(WallboxSettings(taken.getsockname()[1])),
    ):
        pass


@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"host": "0.0.0.0"}, "--ocpp-password"),
        ({"password": ""}, "--ocpp-password"),
        ({"phases": 4}, "--phases"),
        ({"voltage_v": 400}, "--voltage"),
        ({"follow_s": float("nan")}, "--follow"),
        ({"max_rate_kw": 3.7}, "--max-rate"),
        ({"tls_key": "key.pem"}, "--tls-cert"),
    ],
)
def test_a_bad_setting_names_its_flag(settings, flag):
    with pytest.raises(InputError, match=flag):
        wallbox_with(9000, **settings)


@pytest.mark.parametrize(
    ("program", "missing", "arguments", "extra"),
    [
        ("ev_client", "websockets", "--station 127.0.0.1:{0} --ocpp-port {1}", "ocpp"),
        (
            "station",
            "paho",
            "serve --port {0} --capacity 9 --meter mqtt://127.0.0.1:{1}/t",
            "meter",
        ),
    ],
)
def test_a_missing_extra_gives_the_install_command(program, missing, arguments, extra):
    hide = f"import sys; sys.modules[{missing!r}] = None"
    code = f"{hide}; from bitcharge.{program}.cli import main; main()"
    command = [sys.executable, "-c", code, *arguments.format(free_port(), free_port()).split()]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 2 and f"pip install 'bitcharge[{extra}]'" in result.stderr


BAYS = [Bay("A", "main", box="left"), Bay("B", "main", box="right")]


def test_each_box_has_its_own_password_and_a_stranger_is_told_what_to_add(save, caplog):
    port, passwords = free_port(), save('left = "one"\r\nright = "two"\r\n', "pw.toml", "utf-16")
    with open_wallboxes(WallboxSettings(port, passwords=passwords), BAYS):
        assert refusal(port, "left", b"left:two") == refusal(port, "left", b"right:two") == 401
        assert refusal(port, "middle", b"middle:one") == 404
        with dial(port, "left", b"left:one") as left, dial(port, "right", b"right:two") as right:
            assert is_served(left) and is_served(right)
    assert "box = 'middle'" in caplog.text
    with pytest.raises(InputError, match="no password for"):
        open_wallboxes(WallboxSettings(port, passwords=save('left = "one"')), BAYS)


def test_a_single_bay_that_names_no_box_serves_any_but_several_must_name_theirs():
    port, nameless = free_port(), Bay("C", "main")
    with open_wallboxes(WallboxSettings(port), [nameless]), dial(port, "whatever") as box:
        assert is_served(box)
    with pytest.raises(InputError, match="the bay C has no wallbox"):
        open_wallboxes(WallboxSettings(port), [*BAYS, nameless])


def test_only_listed_cards_are_accepted_and_the_list_is_read_again(save, caplog):
    port, cards = free_port(), save("04a1b2 # Flat 3\n", "cards.txt")
    with open_wallbox(WallboxSettings(port, cards=cards)), dial(port) as box:

        def accepted(card):
            return call(box, "Authorize", idTag=card)["idTagInfo"]["status"] == "Accepted"

        assert accepted("04A1B2") and not accepted("99") and not accepted("bitcharge")
        save("99\n", "cards.txt")
        assert accepted("99") and not accepted("04A1B2")
        cards.unlink()
        assert accepted("99") and "The cards read before still hold" in caplog.text
    assert "Refused the card '99'" in caplog.text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("04A1B2\n0099\n", "utf-8"),
        ("04a1b2\r\n\r\n 0099 ", "utf-8-sig"),
        ('"04A1B2";Müller\r"0099";Flat 3\r', "cp1252"),
        ("# Flats\n04A1B2\tFlat 1\n0099\xa0# Flat 2\n", "utf-16"),
    ],
)
def test_a_list_of_cards_reads_the_same_however_it_was_saved(text, encoding, save):
    assert read_cards(save(text, "cards.txt", encoding)) == {"04a1b2", "0099"}


def test_a_box_with_only_rsa_ciphers_is_told_of_the_switch_that_admits_it(tmp_path, caplog):
    cert, key = write_certificate(tmp_path, rsa.generate_private_key(65537, 2048))
    port, tls = free_port(), ssl.create_default_context(cafile=cert)
    tls.maximum_version = ssl.TLSVersion.TLSv1_2
    tls.set_ciphers("AES128-GCM-SHA256:AES256-GCM-SHA384")
    with open_wallbox(wallbox_with(port, tls_cert=cert, tls_key=key)), pytest.raises(OSError):
        dial(port, tls=tls)
    assert "no shared cipher" in caplog.text and "--tls-rsa" in caplog.text
    with (
        open_wallbox(wallbox_with(port, tls_cert=cert, tls_key=key, tls_rsa=True)),
        dial(port, tls=tls) as connection,
    ):
        assert is_served(connection)


def test_a_box_is_alive_while_it_sends_anything_and_need_answer_no_ping():
    port = free_port()
    server = open_wallbox(WallboxSettings(port))
    with server, dial(port) as connection:
        assert is_served(connection)
        served = server.chargers[0].served
        assert served.connection.ping_interval is None
        with served.lock:
            central, start_s = served.central, served.central.heard_s
            for now_s in range(60, 600, 60):
                assert not central.is_dead(start_s + now_s)
                central.receive('[2,"h","Heartbeat",{}]', start_s + now_s)
            assert central.is_dead(start_s + 800)
