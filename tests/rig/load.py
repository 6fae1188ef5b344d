"""Many requests at once."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self, Unpack

from tests.rig import llm, wait
from tests.rig.gateway import Exchange, Gateway, Request
from tests.rig.script import Gate

MAX_REQUESTS = 20_000


def burst(gateways: Sequence[Gateway], count: int, tokens: int, **request: Unpack[Request]) -> list[Exchange]:
    """So many calls, spread over the gateways. None is answered until every one has its verdict."""
    gate, reply = Gate(), llm.costing(tokens)
    reply.before = [gate]
    with ThreadPoolExecutor(count) as pool:
        calls = [pool.submit(gateways[n % len(gateways)].call, reply, **request) for n in range(count)]
        try:
            wait.reaches(lambda: gate.arrivals + sum(call.done() for call in calls), count)
        finally:
            gate.open()
        return [call.result() for call in calls]


class Load:
    """Clients that each call again as soon as they are answered, until the block ends."""

    def __init__(self, call: Callable[[int], Exchange], clients: int = 8) -> None:
        """`call` gets a number that differs from one request to the next."""
        self.exchanges: list[Exchange] = []
        self._call = call
        self._stop = threading.Event()
        self._pool = ThreadPoolExecutor(clients)
        self._clients = [
            self._pool.submit(self._run, range(first, MAX_REQUESTS, clients)) for first in range(clients)
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._pool.shutdown()
        for client in self._clients:
            client.result()

    def let_pass(self, count: int) -> None:
        """Waits for so many more responses."""
        goal = len(self.exchanges) + count
        wait.until(lambda: len(self.exchanges) >= goal, f"{count} more responses")

    def _run(self, numbers: range) -> None:
        for number in numbers:
            self.exchanges.append(self._call(number))
            # The pause leaves the processor to the servers.
            if self._stop.wait(0.01):
                return
