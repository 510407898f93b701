import pytest

from jiq_common.net.addresses import Address
from jiq_common.net.proxy_protocol import BadProxyHeader, ProxyHeader, encode, encode_local, parse

V2 = b"\r\n\r\n\0\r\nQUIT\n"
FLOW = V2 + b"\x21\x11\x00\x0c" + bytes([192, 0, 2, 7, 192, 0, 2, 8, 1, 0, 0, 80])


def test_version_2_is_written_as_the_specification_lays_it_out():
    assert encode(Address("192.0.2.7", 256), Address("192.0.2.8", 80)) == FLOW


@pytest.mark.parametrize(
    ("header", "source"),
    [
        (FLOW, Address("192.0.2.7", 256)),
        (FLOW.replace(b"\x00\x0c", b"\x00\x10") + b"\x04\x00\x01x", Address("192.0.2.7", 256)),
        (encode(Address("192.0.2.7", 1), Address("::1", 2)), Address("192.0.2.7", 1)),
        (encode_local(0xE1, b"x"), None),
        (V2 + b"\x21\x00\x00\x00", None),
        (b"PROXY TCP6 2001:DB8::7 ::1 65535 1\r\n", Address("2001:db8::7", 65535)),
        (b"PROXY UNKNOWN anything\r\n", None),
    ],
)
def test_a_header_is_known_at_its_last_byte(header, source):
    assert parse(header + b"GET") == parse(header) == ProxyHeader(len(header), source)
    assert all(parse(header[:size]) is None for size in range(len(header)))


@pytest.mark.parametrize("data", [b"GET", b"PROP", b"\x16", b"\r\nG"])
def test_other_protocols_are_told_apart_early(data):
    assert parse(data) == ProxyHeader(0)


@pytest.mark.parametrize(
    "header",
    [
        b"PROXY TCP4 ::1 ::1 1 1\r\n",
        b"PROXY TCP4 1.2.3.4 1.2.3.4 65536 1\r\n",
        b"PROXY TCP4 1.2.3.4\r\n",
        b"PROXY UNKNOWN" + b" " * 100,
        V2 + b"\x31\x11\x00\x0c",
        V2 + b"\x21\x41\x00\x0c",
        V2 + b"\x21\x11\xff\xff",
        V2 + b"\x21\x11\x00\x01x",
    ],
)
def test_a_malformed_header_is_refused(header):
    with pytest.raises(BadProxyHeader):
        parse(header)
