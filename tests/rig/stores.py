"""Redis and the three remote stores, each on loopback only."""

import json
import socket
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from tests.rig import client, ports, programs, wait
from tests.rig.process import Process


class Redis(Process):
    """One redis-server that keeps nothing on disk."""

    def __init__(self, folder: Path, *flags: object) -> None:
        self.port = ports.lease()
        self.url = f"redis://{ports.HOST}:{self.port}"
        server = programs.installed("redis-server", "redis-server")
        command = [server, "--bind", ports.HOST, "--port", self.port, "--save", "", *flags]
        super().__init__(command, folder / f"redis-{self.port}" / "redis.log")
        self.wait_for(lambda: self.ask("PING") == "+PONG", "Redis to start")

    def ask(self, command: str) -> str:
        """The reply to an inline command, still in Redis's protocol."""
        with socket.create_connection((ports.HOST, self.port), wait.DEADLINE) as connection:
            connection.sendall(f"{command}\r\nQUIT\r\n".encode())
            return connection.makefile("rb").read().decode(errors="replace").removesuffix("\r\n+OK\r\n")


class QuotaService(Process):
    """quota-service: over the Redis at `redis_url`, or in memory."""

    def __init__(
        self, folder: Path, redis_url: str | None = None, *flags: object, program: Path | None = None
    ) -> None:
        self.port, self.admin_port = ports.lease(), ports.lease()
        command = [
            program or programs.built("quota-service"),
            *("--listen", f"{ports.HOST}:{self.port}", "--admin", f"{ports.HOST}:{self.admin_port}"),
            *(("--redis", redis_url) if redis_url else ()),
            *flags,
        ]
        super().__init__(command, folder / f"quota-service-{self.port}.log")
        self.wait_until_ready()

    def wait_until_ready(self) -> None:
        self.wait_for(lambda: client.fetch(self.admin_port, "/readyz").status == 200, "quota-service")

    def restart(self) -> None:
        super().restart()
        self.wait_until_ready()

    def admin(self, path: str, body: object = None) -> Any:  # noqa: ANN401
        """Calls the admin API: GET, or POST with a body."""
        response = client.fetch(self.admin_port, path, None if body is None else json.dumps(body).encode())
        if response.status != 200:
            raise AssertionError(f"{path} answered {response.status}: {response.body.decode()}")
        return response.json()

    def counters(self, policy: str) -> list[dict[str, Any]]:
        """Every counter of a policy, given as `Kind/namespace/name`."""
        found, query = [], {"policy": policy}
        while True:
            page = self.admin(f"/v1/counters?{urlencode(query)}")
            found += page["counters"]
            if not page["next_cursor"]:
                return found
            query["cursor"] = page["next_cursor"]

    def metric(self, name: str, **labels: str) -> float:
        """The sum of a metric's series that have these labels."""
        lines = client.fetch(self.admin_port, "/metrics").body.decode().splitlines()
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        series = [line for line in lines if line.startswith((f"{name} ", f"{name}{{"))]
        return sum(float(line.split()[-1]) for line in series if all(pair in line for pair in wanted))


class Ratelimit(Process):
    """envoyproxy/ratelimit. By default it would listen on every interface and send stats to statsd."""

    def __init__(self, folder: Path, binary: Path, config: str, redis: Redis) -> None:
        self.port, http_port = ports.lease(), ports.lease()
        root = folder / f"ratelimit-{self.port}"
        (root / "runtime/config").mkdir(parents=True)
        (root / "runtime/config/limits.yaml").write_text(config)
        env = {
            "HOST": ports.HOST,
            "PORT": str(http_port),
            "GRPC_HOST": ports.HOST,
            "GRPC_PORT": str(self.port),
            "DEBUG_HOST": ports.HOST,
            "DEBUG_PORT": str(ports.lease()),
            "USE_STATSD": "false",
            "DISABLE_STATS": "true",
            "RUNTIME_ROOT": str(root),
            "RUNTIME_SUBDIRECTORY": "runtime",
            "RUNTIME_WATCH_ROOT": "false",
            "REDIS_SOCKET_TYPE": "tcp",
            "REDIS_URL": f"{ports.HOST}:{redis.port}",
        }
        super().__init__([binary], root / "ratelimit.log", env)
        self.wait_for(
            lambda: client.fetch(http_port, "/healthcheck").status == 200 and ports.accepts(self.port),
            "ratelimit to start",
        )


class Limitador(Process):
    """Limitador, in memory. By default it would listen on every interface."""

    def __init__(self, folder: Path, binary: Path, config: str) -> None:
        self.port, self.http_port = ports.lease(), ports.lease()
        root = folder / f"limitador-{self.port}"
        (root / "config").mkdir(parents=True)
        (root / "config/limits.yaml").write_text(config)
        addresses = ["--rls-ip", ports.HOST, "--rls-port", self.port]
        addresses += ["--http-ip", ports.HOST, "--http-port", self.http_port]
        super().__init__([binary, *addresses, root / "config/limits.yaml", "memory"], root / "limitador.log")
        self.wait_for(
            lambda: client.fetch(self.http_port, "/status").status == 200 and ports.accepts(self.port),
            "Limitador to start",
        )
