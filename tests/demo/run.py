"""Leaves a gateway running in front of a model server."""

import contextlib
import subprocess
import tempfile
from pathlib import Path

import yaml

from tests.demo import story
from tests.rig import client, programs, wait
from tests.rig.process import START_DEADLINE


def main(policy: Path, upstream: str, flags: list[str]) -> int:
    """The compiler and Envoy speak for themselves, and the status is that of whichever failed."""
    with tempfile.TemporaryDirectory(prefix="tokenweir-run-") as folder:
        config, admin_file = Path(folder, "envoy.yaml"), Path(folder, "admin")
        compile_command = [programs.built("policy-compiler"), "envoy", policy, "-o", config]
        compile_command += ["--wasm", programs.built("tokenweir.wasm"), "--upstream", upstream, *flags]
        if status := subprocess.run(list(map(str, compile_command))).returncode:
            return status

        story.say("Starting Envoy...")
        command = [programs.envoy(), "--config-path", config, "--admin-address-path", admin_file]
        command += ["--disable-hot-restart", "--log-level", "warn", "--file-flush-interval-msec", "200"]
        with subprocess.Popen(list(map(str, command))) as envoy:
            try:
                wait.until(lambda: envoy.poll() is not None or _is_ready(admin_file), "Envoy", START_DEADLINE)
                if envoy.poll() is None:
                    _announce(_listen_address(config), admin_file.read_text(), upstream)
                return envoy.wait()
            except KeyboardInterrupt:
                return 0
            finally:
                envoy.terminate()


def _is_ready(admin_file: Path) -> bool:
    """Envoy writes the file once it holds the port, so the answer cannot be another server's."""
    with contextlib.suppress(OSError, ValueError):
        host, _, port = admin_file.read_text().rpartition(":")
        with client.Http1(int(port), host.strip("[]")) as admin:
            admin.send("GET", "/ready", {})
            return admin.read().status == 200
    return False


def _listen_address(config: Path) -> str:
    listener = yaml.safe_load(config.read_text())["static_resources"]["listeners"][0]
    host, port = (listener["address"]["socket_address"][field] for field in ("address", "port_value"))
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _announce(listen: str, admin: str, upstream: str) -> None:
    story.say(f"The gateway is ready on http://{listen}, in front of {upstream}. Try:\n")
    story.quote(story.curl(f"http://{listen}", "MODEL", "authorization: Bearer KEY"))
    story.say(f"Stats are at http://{admin}/stats?filter=tokenweir. The access log follows; Ctrl-C stops.")
