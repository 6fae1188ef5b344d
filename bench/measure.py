"""Measuring gateways in interleaved rounds, and checking that each charged every request."""

import dataclasses
import random
import statistics
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bench import h2load, servers
from bench.h2load import CONCURRENCY, Unsound
from bench.variants import Used, Variant, tenant_headers
from bench.workloads import HEADER, TOKENS, Workload
from tests.rig import wait

_DAY = 86_400
_TENANTS_CHECKED = 10
_PATIENCE = 10
_WARM_UP_RUNS = 4
_WARM_UP_CPU_MICROSECONDS = 180_000
_LAST_BATCH_SECONDS = 0.15
"""Lets the last batch of charges and of stats leave, so that its CPU time is counted."""


@dataclass(frozen=True)
class Effort:
    """How long to measure."""

    rounds: int
    seconds: float
    """The length of one run."""


@dataclass(frozen=True)
class Sample:
    """One run. CPU times are microseconds per request."""

    envoy_cpu: float
    server_cpu: float
    redis_cpu: float
    rate: float
    p50_ms: float
    p99_ms: float
    resident_bytes: float

    @property
    def store_cpu(self) -> float:
        return self.server_cpu + self.redis_cpu


@dataclass(frozen=True)
class Result:
    """A trial's samples, one for each round."""

    samples: Sequence[Sample]

    @property
    def median(self) -> Sample:
        """Of each figure by itself."""
        return Sample(*map(statistics.median, zip(*map(dataclasses.astuple, self.samples), strict=True)))

    def ratios(self, base: "Result", figure: str = "envoy_cpu") -> list[float]:
        """A figure over another trial's in the same round, which cancels the machine's drift."""
        pairs = zip(self.samples, base.samples, strict=True)
        return sorted(getattr(ours, figure) / getattr(theirs, figure) for ours, theirs in pairs)


@dataclass(frozen=True)
class Trial:
    """A workload on a variant."""

    variant: Variant
    workload: Workload
    tenants: int | None = None
    """Spreads the requests over so many tenants, named in the query, on one HTTP/2 connection."""
    in_flight: int = CONCURRENCY
    """How many requests are under way on that connection."""

    def run(self, folder: Path, count: int) -> Sample:
        """Raises Unsound unless every request succeeds and is charged, once."""
        while True:
            day = time.time() // _DAY
            try:
                return self._run(folder, count)
            except Unsound:
                # Fixed windows start again at midnight.
                if day == time.time() // _DAY:
                    raise

    def warm_up(self, folder: Path, seconds: float) -> int:
        """Lets V8 compile and the connections open. Returns how many requests take about `seconds`."""
        sample = self.run(folder, CONCURRENCY)
        # A paced run is thousands of callbacks already. Others are sized by CPU time, which a busy
        # machine does not stretch.
        for _ in range(1 if self.workload.pace else _WARM_UP_RUNS):
            sample = self.run(folder, whole_rounds(_WARM_UP_CPU_MICROSECONDS / sample.envoy_cpu))
        return whole_rounds(sample.rate * seconds)

    def expect(self, used: Used) -> None:
        """Raises Unsound unless these tenants' counters come to hold so much."""
        if read := self.variant.used:
            try:
                wait.reaches(lambda: read(used), used, _PATIENCE)
            except AssertionError as error:
                raise Unsound(f"{self}: the counters are wrong: {error}") from None

    def _run(self, folder: Path, count: int) -> Sample:
        variant, tenants = self.variant, self._tenants(count)
        places = {n * len(tenants) // _TENANTS_CHECKED for n in range(_TENANTS_CHECKED)}
        due = {tenants[place]: len(range(place, count, len(tenants))) * variant.cost for place in places}
        used_before = variant.used(due) if variant.used else {}
        stats_before, before = variant.envoy.stats(), self._clocks()
        run = self._send(folder, tenants, count)
        time.sleep(_LAST_BATCH_SECONDS)
        clocks = zip(before, self._clocks(), strict=True)
        envoy, server, redis = ((end - start) * 1e6 / count for start, end in clocks)
        if crashes := variant.envoy.crashes():
            raise Unsound(f"{variant.name} crashed: {crashes[0]}")
        if variant.is_tokenweir:
            self._check_stats(stats_before, count)
        expected = {tenant: used + due[tenant] for tenant, used in used_before.items()}
        try:
            self.expect(expected)
        except Unsound:
            if not self._excuse_peer(expected, count):
                raise
        latencies = run.percentile_ms(0.5), run.percentile_ms(0.99)
        return Sample(envoy, server, redis, run.rate, *latencies, servers.resident_bytes(variant.envoy))

    def _excuse_peer(self, expected: Used, count: int) -> bool:
        """Another's module may lose the odd charge. That is reported, and hardly changes its cost."""
        variant = self.variant
        if variant.name != "peer" or not variant.used:
            return False
        lost = (sum(expected.values()) - sum(variant.used(expected).values())) // TOKENS
        variant.uncharged[self.workload.name] += lost
        return 0 < lost <= max(count // 10, 1)

    def _clocks(self) -> list[float]:
        """An external processor does the proxy's work, so its time counts as Envoy's."""
        processes = [self.variant.envoy, *map(self.variant.servers.get, ("processor", "server", "redis"))]
        envoy, processor, *store = (servers.cpu_seconds(process) if process else 0 for process in processes)
        return [envoy + processor, *store]

    def _check_stats(self, before: Counter[str], count: int) -> None:
        """A request that failed open, or whose usage was not found, did less than the whole job."""

        def add_up() -> bool:
            stats = self.variant.envoy.stats() - before
            cost = sum(amount for name, amount in stats.items() if name.startswith("cost;"))
            done = min(stats["requests;verdict=admitted"], stats["usage;source=reported"])
            return done >= count and cost == count * self.variant.cost

        try:
            wait.until(add_up, "the filter to publish its stats", _PATIENCE)
        except TimeoutError:
            stats = dict(self.variant.envoy.stats() - before)
            raise Unsound(f"{self}: {count} requests of {TOKENS} tokens left the stats {stats}") from None

    def _tenants(self, count: int) -> list[str]:
        """Distinct, and in no order that a cache could profit from."""
        if self.tenants is None:
            return ["alice"]
        return [f"tenant-{n:06}" for n in random.sample(range(self.tenants), min(count, self.tenants))]

    def _send(self, folder: Path, tenants: Sequence[str], count: int) -> h2load.Run:
        workload = self.workload
        headers = {"content-type": "application/json", HEADER: workload.name, **workload.headers}
        if self.tenants is None:
            paths, headers, protocol = [workload.path], headers | tenant_headers(tenants[0]), h2load.HTTP1
        else:
            paths = [f"{workload.path}?t={tenant}" for tenant in tenants]
            protocol = h2load.http2(self.in_flight)
        return h2load.post(folder, self.variant.envoy.port, paths, headers, workload.request, count, protocol)

    def __str__(self) -> str:
        return f"{self.workload.name} on {self.variant.name}"


def whole_rounds(count: float) -> int:
    """About so many requests, and the same number for each connection."""
    return max(round(count / CONCURRENCY), 1) * CONCURRENCY


def interleave(runs: Sequence[Callable[[], Sample]], rounds: int) -> list[Result]:
    """Takes each run in turn, starting one further on in each round."""
    samples: list[list[Sample]] = [[] for _ in runs]
    for first in range(rounds):
        for offset in range(len(runs)):
            index = (first + offset) % len(runs)
            samples[index].append(runs[index]())
    return [Result(taken) for taken in samples]


def compare(folder: Path, trials: Iterable[Trial], effort: Effort) -> list[Result]:
    """Warms each trial up, then measures them side by side."""

    def warmed(trial: Trial) -> Callable[[], Sample]:
        count = trial.warm_up(folder, effort.seconds)
        return lambda: trial.run(folder, count)

    return interleave([warmed(trial) for trial in trials], effort.rounds)


def progress(message: str) -> None:
    print(f"{time.strftime('%H:%M:%S')} {message}", file=sys.stderr, flush=True)
