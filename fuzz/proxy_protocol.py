"""Fuzz the PROXY protocol's parser.

    pip install atheris && python -m fuzz.proxy_protocol -max_total_time=120

A finding is any exception but BadProxyHeader, or an answer that depends on how the bytes were cut.
"""

import ipaddress
import sys

import atheris

with atheris.instrument_imports(include=["jiq_common"]):
    from jiq_common.net.proxy_protocol import MAX_HEADER, BadProxyHeader, encode, parse

STARTS = [b"", b"PROXY ", b"PROXY TCP4 1.2.3.4 ", b"PROXY TCP6 ::1 ", b"\r\n\r\n\0\r\nQUIT\n"]


def one_input(data):
    if not data:
        return
    data = STARTS[data[0] % len(STARTS)] + data[1:]
    try:
        header = parse(data)
    except BadProxyHeader:
        return
    if header is None:
        assert len(data) < MAX_HEADER
    elif header.size:
        assert parse(data[: header.size]) == header
        assert parse(data[: header.size - 1]) is None
        if header.source:
            ipaddress.ip_address(header.source.host)
            assert parse(encode(header.source, header.source)).source == header.source


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
