"""Waiting for things to happen. Deadlines are long: they end a failing test, and time nothing."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")

DEADLINE = 60.0


def until(probe: Callable[[], T | None], what: str, seconds: float = DEADLINE) -> T:
    """The first true value that `probe` gives."""
    for _ in _attempts(seconds):
        if value := probe():
            return value
    raise TimeoutError(f"waited {seconds:g} s for {what}")


def reaches(probe: Callable[[], T], expected: T, seconds: float = DEADLINE / 2) -> None:
    """Asserts that `probe` comes to give `expected`."""
    value = None
    for _ in _attempts(seconds):
        if (value := probe()) == expected:
            return
    raise AssertionError(f"expected {expected!r}, but after {seconds:g} s it is {value!r}")


def rests_at(probe: Callable[[], T], expected: T, quiet: float = 0.5) -> None:
    """Asserts that `probe` comes to give `expected` and is not just passing through it."""
    reaches(probe, expected)
    time.sleep(quiet)
    if (value := probe()) != expected:
        raise AssertionError(f"reached {expected!r}, but went on to {value!r}")


def _attempts(seconds: float) -> Iterator[None]:
    end = time.monotonic() + seconds
    pause = 0.005
    yield
    while time.monotonic() < end:
        time.sleep(pause)
        pause = min(pause * 1.5, 0.2)
        yield
