"""Sending a fixed number of requests with h2load."""

import re
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tests.rig import ports, programs

CONCURRENCY = 16
HTTP1 = ["--h1", "--clients", str(CONCURRENCY)]

_DEADLINE = 600


def http2(in_flight: int) -> list[str]:
    """Each client walks the list of paths from its start, so only a lone client visits each once."""
    return ["--clients", "1", "--max-concurrent-streams", str(in_flight)]


class Unsound(Exception):
    """A run did not do the work that it was to measure, so its figures mean nothing."""


@dataclass(frozen=True)
class Run:
    """What the client saw."""

    rate: float
    latencies: Sequence[int]
    """Microseconds to the end of each response, sorted."""
    body_bytes: int

    def percentile_ms(self, share: float) -> float:
        return self.latencies[min(int(len(self.latencies) * share), len(self.latencies) - 1)] / 1000


def post(
    folder: Path,
    port: int,
    paths: Sequence[str],
    headers: Mapping[str, str],
    body: bytes,
    count: int,
    protocol: Sequence[str] = HTTP1,
) -> Run:
    """Raises Unsound unless every request is answered with a success."""
    body_file, uri_file, log_file = (folder / f"h2load.{name}" for name in ("body", "uris", "log"))
    body_file.write_bytes(body)
    uri_file.write_text("".join(f"http://{ports.HOST}:{port}{path}\n" for path in paths))
    log_file.unlink(missing_ok=True)
    command = [
        *(str(programs.installed("h2load", "nghttp2-client")), *protocol, f"--requests={count}"),
        *(f"--data={body_file}", f"--input-file={uri_file}", f"--log-file={log_file}"),
        *(f"--header={name}: {value}" for name, value in headers.items()),
    ]
    result = subprocess.run(command, capture_output=True, text=True, timeout=_DEADLINE)
    summary = re.search(
        rf"([\d.]+) req/s.* {count} succeeded.*status codes: {count} 2xx.*\((\d+)\) data", result.stdout, re.S
    )
    if not summary:
        raise Unsound(f"not all of {count} requests succeeded:\n{result.stdout}{result.stderr}")
    latencies = sorted(int(line.split("\t")[2]) for line in log_file.read_text().splitlines())
    return Run(float(summary[1]), latencies, int(summary[2]))
