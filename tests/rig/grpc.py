"""Just enough gRPC and protobuf to stand in for a gRPC server, and to call one."""

import struct
from collections.abc import Iterator, Mapping

from tests.rig import client
from tests.rig.script import Reply


def reply(message: bytes, status: int = 0) -> Reply:
    headers = {"content-type": "application/grpc"}
    return Reply([frame(message)], headers=headers, trailers={"grpc-status": str(status)})


def frame(message: bytes) -> bytes:
    return b"\0" + struct.pack(">I", len(message)) + message


def take_messages(frames: bytearray) -> Iterator[bytes]:
    """Removes the whole messages from the start of `frames`."""
    while len(frames) >= 5 and len(frames) >= (end := 5 + int.from_bytes(frames[1:5])):
        message = bytes(frames[5:end])
        del frames[:end]
        yield message


def authorized(metadata: Mapping[str, object]) -> Reply:
    """An ext_authz CheckResponse that allows the request and sets this dynamic metadata."""
    return reply(field(1, b"") + field(4, struct_message(metadata)))


def struct_message(fields: Mapping[str, object]) -> bytes:
    """A google.protobuf.Struct."""
    entries = (field(1, name.encode()) + field(2, _value(value)) for name, value in fields.items())
    return b"".join(field(1, entry) for entry in entries)


def _value(value: object) -> bytes:
    if isinstance(value, bool):
        return bytes([4 << 3, value])
    if isinstance(value, int | float):
        return bytes([2 << 3 | 1]) + struct.pack("<d", value)
    if isinstance(value, str):
        return field(3, value.encode())
    if isinstance(value, Mapping):
        return field(5, struct_message(value))
    if isinstance(value, list):
        return field(6, b"".join(field(1, _value(item)) for item in value))
    return bytes([1 << 3, 0])


def parse(message: bytes) -> list[tuple[int, bytes]]:
    """The numbers and contents of a message's strings and nested messages. Numbers are passed over."""
    found, at = [], 0

    def varint() -> int:
        nonlocal at
        value = shift = 0
        while True:
            byte, at = message[at], at + 1
            value, shift = value | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                return value

    while at < len(message):
        key, value = varint(), varint()
        if key & 7 == 2:
            found.append((key >> 3, message[at : at + value]))
            at += value
    return found


def field(number: int, value: int | str | bytes) -> bytes:
    """A field that holds a number, a string or a nested message."""
    if isinstance(value, int):
        return _varint(number << 3) + _varint(value)
    content = value.encode() if isinstance(value, str) else value
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def stamp(sender: int, sequence: int) -> bytes:
    """A Stamp of quota.proto."""
    return b"\x09" + struct.pack("<Q", sender) + field(2, sequence)


def call_quota_service(connection: client.Http2, method: str, message: bytes) -> bytes | None:
    """The reply, if the status is OK."""
    headers = {"content-type": "application/grpc", "te": "trailers"}
    path = f"/tokenweir.quota.v1.QuotaService/{method}"
    connection.send("POST", path, headers, [frame(message)], client.HTTP2)
    response = connection.read()
    return bytes(response.body[5:]) if response.trailers.get("grpc-status") == "0" else None


def _varint(value: int) -> bytes:
    encoded = bytearray()
    while value > 0x7F:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])
