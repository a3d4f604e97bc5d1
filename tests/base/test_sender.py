"""The guard on endpoints. Fakes resolve and dial, so only the test's own receiver is reached."""

import socket
import ssl
import time

import pytest
import trustme

from meterline.base.webhooks.sender import MAX_REPLY_BYTES, Sender
from tests.support.receiver import Receiver

PUBLIC = "93.184.216.34"


class Network:
    def __init__(self, *answers, receiver=None):
        self.answers, self.receiver, self.dialled = list(answers), receiver, []

    def resolve(self, host, port):
        return self.answers.pop(0)

    def dial(self, address, port):
        self.dialled.append(address)
        if not self.receiver:
            raise ConnectionRefusedError
        return socket.create_connection(("127.0.0.1", self.receiver.port))

    def send(self, url, allow_loopback=False, **options):
        return Sender(allow_loopback, self.resolve, self.dial, **options)(url, {}, b"{}")


@pytest.mark.parametrize(
    "address",
    [
        *(
            "10.1.2.3",
            "172.16.0.1",
            "192.168.0.1",
            "127.0.0.1",
            "169.254.1.1",
            "100.64.0.1",
            "0.0.0.0",
            "224.0.0.1",
        ),
        *("::1", "::", "fe80::1", "fd00::1", "::ffff:10.0.0.1", "64:ff9b::a00:1", "2002:a00:1::", "::a00:1"),
    ],
)
def test_a_name_that_leads_inside_is_never_dialled(address):
    network = Network([PUBLIC, address])
    assert "private, loopback or link-local" in network.send("https://hooks.example").error
    assert network.dialled == []


def test_the_address_that_was_checked_is_the_one_dialled():
    network = Network([PUBLIC], ["10.0.0.1"])
    assert "ConnectionRefused" in network.send("https://hooks.example").error
    assert (network.dialled, network.answers) == ([PUBLIC], [["10.0.0.1"]])


@pytest.mark.parametrize(
    "url",
    [
        "http://hooks.example",
        "ftp://x",
        "https://u:p@hooks.example",
        "https://[::1",
        "https://x/\r\nA: b",
        "https://x:0x",
    ],
)
def test_a_bad_url_is_not_even_resolved(url):
    assert Network().send(url).error.startswith("The URL")


def test_allowing_loopback_allows_nothing_else():
    assert "private" in Network(["10.0.0.1"]).send("https://hooks.example", allow_loopback=True).error
    assert "https" in Network([PUBLIC]).send("http://localhost", allow_loopback=True).error


@pytest.mark.parametrize(("host", "status"), [("hooks.example", 200), ("other.example", None)])
def test_the_certificate_is_checked_against_the_name(host, status):
    authority, server, client = (
        trustme.CA(),
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
        ssl.create_default_context(),
    )
    authority.issue_cert("hooks.example").configure_cert(server)
    authority.configure_trust(client)
    with Receiver(tls=server) as receiver:
        assert (
            Network([PUBLIC], receiver=receiver).send(f"https://{host}", tls=lambda: client).status_code
            == status
        )
    assert [headers["Host"] for headers, _ in receiver.requests] == ([host] if status else [])


def send_to(respond, **options):
    with Receiver(respond) as receiver:
        answer = Network(["127.0.0.1"], receiver=receiver).send(receiver.url, allow_loopback=True, **options)
    assert len(receiver.requests) == 1
    return answer


def test_a_redirect_is_not_followed():
    assert send_to(lambda handler: handler.reply(307, Location="/elsewhere")).status_code == 307


def test_only_the_start_of_a_reply_is_read():
    assert send_to(lambda handler: handler.reply(200, b"x" * 10**7)).response == "x" * MAX_REPLY_BYTES


def test_a_reply_that_trickles_in_is_cut_off():
    def trickle(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\n")
        for _ in range(200):
            handler.wfile.write(b"x")
            time.sleep(0.05)

    assert "No reply within" in send_to(trickle, timeout=0.5).error
