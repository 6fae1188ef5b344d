"""Fills a service's books over gRPC, as a proxy would, but for any day and without any traffic."""

import dataclasses
import datetime
import hashlib
import itertools
import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from urllib.parse import quote

from tests.rig import client, grpc, wait
from tests.rig.grpc import field

DOLLAR = 10**9
_BATCH = 100
_EPOCH = datetime.date(1970, 1, 1)


def today() -> datetime.date:
    return datetime.datetime.now(datetime.UTC).date()


@dataclass(frozen=True)
class Line:
    """What was used of one model on one day."""

    day: datetime.date
    model: str
    nanodollars: int
    requests: int = 1
    input_tokens: int = 100
    output_tokens: int = 200

    def encode(self) -> bytes:
        counts = {1: self.requests, 2: self.input_tokens, 3: self.output_tokens, 4: self.nanodollars}
        counts[7] = self.input_tokens + self.output_tokens
        totals = b"".join(field(number, 2 * count) for number, count in counts.items())
        return field(7, field(1, (self.day - _EPOCH).days) + field(2, self.model) + field(3, totals))


@dataclass(frozen=True)
class Budget:
    """A Budget with one limit: so many dollars a month for each team."""

    name: str = "teams"
    dollars: int = 200
    exceptions: Mapping[str, int] = dataclasses.field(default_factory=dict)
    warn_at: tuple[int, ...] = ()

    @property
    def policy(self) -> str:
        return f"Budget/default/{self.name}"

    def counter(self, tenant: str) -> bytes:
        details = field(1, 1) + field(3, self.dollars * DOLLAR)
        if tenant in self.exceptions:
            details += field(4, self.exceptions[tenant] * DOLLAR)
        details += b"".join(field(5, percent) for percent in self.warn_at)
        details += field(6, field(1, "x-team")) + field(7, 1) + field(8, 1)
        names = field(1, hashlib.sha256(self.name.encode()).hexdigest()[:16]) + field(2, _stored(tenant))
        return names + field(3, field(3, 1)) + field(4, self.policy) + field(5, "monthly") + field(6, details)

    def description(self) -> bytes:
        pairs = (field(1, _stored(name)) + field(2, usd * DOLLAR) for name, usd in self.exceptions.items())
        return field(1, self.counter("")) + b"".join(field(2, pair) for pair in pairs)


class Seeder:
    """Charges one Budget on the service whose gRPC port this is."""

    def __init__(self, port: int, budget: Budget) -> None:
        self.port, self.budget = port, budget
        self._sender, self._sequence = random.SystemRandom().getrandbits(63) + 1, itertools.count(1)
        self._settle(field(4, budget.description()))

    def spend(self, tenant: str, dollars: float, model: str = "gpt-4o") -> None:
        self.charge({tenant: [Line(today(), model, round(dollars * DOLLAR))]})

    def charge(self, lines: Mapping[str, list[Line]]) -> None:
        """Each tenant's lines go into its history, and their sum onto its counter."""
        self.charge_encoded(
            (tenant, sum(line.nanodollars for line in own), b"".join(line.encode() for line in own))
            for tenant, own in lines.items()
        )

    def charge_encoded(self, charges: Iterable[tuple[str, int, bytes]]) -> None:
        """Takes tenants, each with its cost and its encoded lines."""
        rest = iter(charges)
        while batch := list(itertools.islice(rest, _BATCH)):
            stamp = grpc.stamp(self._sender, next(self._sequence))
            entries = (
                field(1, self.budget.counter(tenant)) + field(2, stamp) + field(3, cost) + lines
                for tenant, cost, lines in batch
            )
            self._settle(b"".join(field(2, entry) for entry in entries))

    def admit(self, connection: client.Http2, tenant: str) -> bool:
        """Whether a request gets a verdict."""
        check = field(1, self.budget.counter(tenant)) + field(2, self.budget.dollars * DOLLAR)
        message = field(2, b"\1" * 16) + field(4, check) + field(5, field(1, 0))
        return _call(connection, "Admit", message) is not None

    def _settle(self, message: bytes) -> None:
        def attempt() -> list[bytes]:
            with client.Http2(self.port) as connection:
                reply = _call(connection, "Settle", message)
            return [] if reply is None else [reply]

        (reply,) = wait.until(attempt, "the service to take a batch")
        if reply.startswith(b"\x08"):
            raise AssertionError("the service rejected an entry as malformed")


def _call(connection: client.Http2, method: str, message: bytes) -> bytes | None:
    """The reply, if the status is OK."""
    return grpc.call_quota_service(connection, method, field(1, "tokenweir") + message)


def _stored(tenant: str) -> str:
    return quote(tenant, safe="@:+=").replace("~", "%7E")
