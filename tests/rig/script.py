"""What the upstream is to answer, and what it was asked."""

import itertools
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from tests.rig import wait

Fields = Iterable[tuple[bytes, bytes]]


@dataclass(frozen=True)
class Pause:
    """A step: sends nothing for a while, so that Envoy reads the chunks around it apart."""

    seconds: float = 0.02


class Gate:
    """A step: sends nothing more until the test opens it."""

    def __init__(self) -> None:
        self._open = threading.Event()
        self._arrivals: list[None] = []

    @property
    def arrivals(self) -> int:
        """How many replies have come as far as this gate."""
        return len(self._arrivals)

    def wait_for_arrival(self) -> None:
        wait.until(lambda: self.arrivals, "the upstream to reach the gate")

    def open(self) -> None:
        self._open.set()

    def pass_through(self) -> None:
        self._arrivals.append(None)
        self._open.wait(wait.DEADLINE * 3)


class Reset:
    """A step: breaks off the response."""


Step = bytes | Pause | Gate | Reset


class BrokenOff(Exception):
    """A script came to a Reset."""


@dataclass
class Reply:
    """A response. Each `bytes` in `steps` is written by itself."""

    steps: Iterable[Step] = ()
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=lambda: {"content-type": "application/json"})
    trailers: Mapping[str, str] = field(default_factory=dict)
    sized: bool = False
    """Whether to send Content-Length."""
    before: Iterable[Pause | Gate | Reset] = ()
    """Steps to take before the status line."""
    early: bool = False
    """Whether to answer as soon as the request's headers are in."""

    @property
    def body(self) -> bytes:
        return b"".join(step for step in self.steps if isinstance(step, bytes))

    def fields(self) -> list[tuple[str, str]]:
        length = [("content-length", str(len(self.body)))] if self.sized else []
        return [*self.headers.items(), *length]


@dataclass
class Received:
    """A request, as far as it reached the upstream."""

    method: str
    path: str
    headers: dict[str, str]
    body: bytearray = field(default_factory=bytearray, repr=False)
    trailers: dict[str, str] = field(default_factory=dict)
    complete: bool = False
    """Whether its framing ended: all of Content-Length, the last chunk, or END_STREAM."""
    over: threading.Event = field(default_factory=threading.Event, repr=False)
    """Set once it is complete or can no longer become so."""


def play(steps: Iterable[Step]) -> Iterator[bytes]:
    """The chunks of a script, each when it is due."""
    for step in steps:
        if isinstance(step, bytes):
            yield step
        elif isinstance(step, Pause):
            time.sleep(step.seconds)
        elif isinstance(step, Gate):
            step.pass_through()
        else:
            raise BrokenOff


def cut(body: bytes, *offsets: int, pause: float = 0.02) -> list[Step]:
    """Steps that send `body` in pieces."""
    edges = [0, *sorted(offsets), len(body)]
    pieces = [body[start:end] for start, end in itertools.pairwise(edges) if start < end]
    steps: list[Step] = []
    for piece in pieces:
        steps += [piece, Pause(pause)]
    return steps[:-1]


def to_dict(fields: Fields) -> dict[str, str]:
    """Headers by lower-case name. Repeated ones are joined with commas."""
    joined: dict[str, str] = {}
    for raw_name, raw_value in fields:
        name, value = raw_name.decode().lower(), raw_value.decode(errors="replace")
        joined[name] = f"{joined[name]},{value}" if name in joined else value
    return joined
