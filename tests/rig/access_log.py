"""Reading Envoy's JSON access log as it grows."""

import json
import threading
from pathlib import Path
from typing import Any

from tests.rig import wait


class AccessLog:
    """The lines written from now on, by exchange."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._offset = path.read_bytes().rfind(b"\n") + 1 if path.exists() else 0
        self._lines: dict[str, dict[str, Any]] = {}
        self._lock = threading.Lock()

    def line(self, exchange: str) -> dict[str, Any]:
        """Waits for an exchange's line. Envoy writes it after the filter's last hook."""
        return wait.until(lambda: self._find(exchange), f"exchange {exchange} in the access log")

    def _find(self, exchange: str) -> dict[str, Any] | None:
        with self._lock:
            if exchange not in self._lines and self._path.exists():
                with self._path.open("rb") as log:
                    log.seek(self._offset)
                    fresh = log.read()
                whole = fresh[: fresh.rfind(b"\n") + 1]
                self._offset += len(whole)
                self._lines |= {line["exchange"]: line for line in map(json.loads, whole.splitlines())}
            return self._lines.get(exchange)
