"""Envoy on the configuration that `policy-compiler envoy` writes."""

from pathlib import Path

from tests.rig import compiler, ports, programs
from tests.rig.compiler import Policies
from tests.rig.envoy import Envoy


class Standalone(Envoy):
    """Serves on `port`, in front of the server at the URL `upstream`."""

    def __init__(self, folder: Path, policies: Policies, upstream: str, *flags: object) -> None:
        self.port, admin_port = ports.lease(), ports.lease()
        self.access_log = folder / f"access-{self.port}.log"
        config = folder / f"envoy-{self.port}.yaml"
        compiler.run(
            "envoy",
            policies,
            *("--wasm", programs.built("tokenweir.wasm"), "--upstream", upstream, "-o", config),
            *("--listen", f"{ports.HOST}:{self.port}", "--admin", f"{ports.HOST}:{admin_port}"),
            *("--access-log", self.access_log, *flags),
        )
        super().__init__(config, admin_port)

    def access_lines(self) -> list[str]:
        """The whole lines of the access log so far."""
        return self.access_log.read_text().split("\n")[:-1] if self.access_log.exists() else []
