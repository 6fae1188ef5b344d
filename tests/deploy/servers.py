"""The fleet example, Prometheus and an image registry, each on loopback only."""

import contextlib
import json
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import yaml

from tests.deploy.standalone import EXAMPLES, Standalone, fresh, move_ports
from tests.rig import client, ports, programs
from tests.rig.process import Process
from tests.rig.stores import QuotaService, Redis
from tests.rig.upstream import Upstream


class Fleet(contextlib.ExitStack):
    """envoy-config/fleet. `moved` gives the real port for each one that the example names."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.upstream = self.enter_context(Upstream())
        self.redis = self.enter_context(Redis(folder))
        self.service = self.enter_context(QuotaService(folder, self.redis.url))
        self.moved = {8000: self.upstream.port, 8081: self.service.port, 8082: self.service.admin_port}
        self.envoys = []
        for number in (1, 2):
            own = fresh(10000 + number, 9900 + number, 9910 + number)
            example = Standalone.example(folder, f"fleet/envoy-{number}.yaml", own | self.moved)
            self.envoys.append(self.enter_context(example))
            self.moved |= own

    def export_redis(self) -> None:
        """Starts redis_exporter."""
        self.moved |= fresh(9121)
        exporter = programs.installed("prometheus-redis-exporter", "prometheus-redis-exporter")
        flags = [f"--redis.addr={self.redis.url}", f"--web.listen-address={ports.HOST}:{self.moved[9121]}"]
        self.enter_context(Process([exporter, *flags], self.folder / "exporter.log"))


class Prometheus(Process):
    """On the fleet example's config, scraping more often. `more` are further Envoys' ports."""

    def __init__(self, fleet: Fleet, *more: int) -> None:
        self.port = ports.lease()
        config = yaml.safe_load(move_ports((EXAMPLES / "fleet/prometheus.yaml").read_text(), fleet.moved))
        config["global"] = {"scrape_interval": "2s", "evaluation_interval": "2s"}
        config["rule_files"] = [str(EXAMPLES / "fleet" / path) for path in config["rule_files"]]
        config["scrape_configs"][0]["static_configs"][0]["targets"] += [f"{ports.HOST}:{p}" for p in more]
        path = fleet.folder / "prometheus.yaml"
        path.write_text(yaml.safe_dump(config))
        command = [
            programs.installed("prometheus", "prometheus"),
            f"--config.file={path}",
            f"--storage.tsdb.path={fleet.folder / 'series'}",
            f"--web.listen-address={ports.HOST}:{self.port}",
        ]
        super().__init__(command, fleet.folder / "prometheus.log")
        self.wait_for(lambda: client.fetch(self.port, "/-/ready").status == 200, "Prometheus to start")

    def api(self, path: str, **query: str) -> Any:  # noqa: ANN401
        reply = client.fetch(self.port, f"/api/v1/{path}?{urlencode(query)}").json()
        if reply["status"] != "success":
            raise AssertionError(f"{query}: {reply}")
        return reply["data"]

    def values(self, query: str) -> list[float]:
        """One for each series, leaving out those that are not a number."""
        found = [series["value"][1] for series in self.api("query", query=query)["result"]]
        return [float(value) for value in found if value != "NaN"]


class Registry(Process):
    """The reference registry, without TLS."""

    def __init__(self, folder: Path) -> None:
        self.port = ports.lease()
        self.address = f"{ports.HOST}:{self.port}"
        storage = {"filesystem": {"rootdirectory": str(folder / "images")}}
        config = folder / "registry.yaml"
        config.write_text(json.dumps({"version": 0.1, "storage": storage, "http": {"addr": self.address}}))
        server = programs.installed("docker-registry", "docker-registry")
        super().__init__([server, "serve", config], folder / "registry.log")
        self.wait_for(lambda: client.fetch(self.port, "/v2/").status == 200, "the registry to start")
