"""Just enough gRPC and protobuf for the scripted upstream to stand in for a gRPC server."""

import struct
from collections.abc import Mapping

from tests.rig.script import Reply


def reply(message: bytes, status: int = 0) -> Reply:
    frame = b"\0" + struct.pack(">I", len(message)) + message
    return Reply([frame], headers={"content-type": "application/grpc"}, trailers={"grpc-status": str(status)})


def authorized(metadata: Mapping[str, object]) -> Reply:
    """An ext_authz CheckResponse that allows the request and sets this dynamic metadata."""
    return reply(_field(1, b"") + _field(4, struct_message(metadata)))


def struct_message(fields: Mapping[str, object]) -> bytes:
    """A google.protobuf.Struct."""
    entries = (_field(1, name.encode()) + _field(2, _value(value)) for name, value in fields.items())
    return b"".join(_field(1, entry) for entry in entries)


def _value(value: object) -> bytes:
    if isinstance(value, bool):
        return bytes([4 << 3, value])
    if isinstance(value, int | float):
        return bytes([2 << 3 | 1]) + struct.pack("<d", value)
    if isinstance(value, str):
        return _field(3, value.encode())
    if isinstance(value, Mapping):
        return _field(5, struct_message(value))
    if isinstance(value, list):
        return _field(6, b"".join(_field(1, _value(item)) for item in value))
    return bytes([1 << 3, 0])


def _field(number: int, content: bytes) -> bytes:
    head, length = bytearray([number << 3 | 2]), len(content)
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes(head) + bytes([length]) + content
