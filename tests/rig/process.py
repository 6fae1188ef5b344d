"""A server that the rig starts, watches and stops."""

import atexit
import contextlib
import os
import signal
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

from tests.rig import wait

# Compiling the module takes seconds, and many times that on a busy machine.
START_DEADLINE = 240.0


class Process:
    """Starts at once, with its output in `log_path`. It inherits no settings from the environment."""

    def __init__(
        self, command: Sequence[object], log_path: Path, env: Mapping[str, str] | None = None
    ) -> None:
        self.command = [str(part) for part in command]
        self.log_path = log_path
        self._env = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ}
        self._env.update(env or {})
        log_path.parent.mkdir(parents=True, exist_ok=True)
        self._child = self._spawn()
        atexit.register(self.stop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def pid(self) -> int:
        return self._child.pid

    def is_running(self) -> bool:
        return self._child.poll() is None

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def wait_for(self, ready: Callable[[], object], what: str) -> None:
        """Waits until `ready` is true. Fails at once, with the log, if the server exits."""

        def probe() -> object:
            if not self.is_running():
                status = self._child.returncode
                raise ChildProcessError(f"{self.command[0]} exited with {status}:\n{self.log()[-3000:]}")
            try:
                return ready()
            except OSError:
                return False

        wait.until(probe, what, START_DEADLINE)

    def kill(self) -> None:
        """Ends it as a crash would."""
        self._child.kill()
        self._child.wait()

    def restart(self) -> None:
        self.kill()
        self._child = self._spawn()

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """Suspends it: connections stay open, and nothing is answered."""
        self._child.send_signal(signal.SIGSTOP)
        try:
            # Its other threads go on serving until the one that takes the signal gets to run.
            _, status = os.waitpid(self.pid, os.WUNTRACED)
            if not os.WIFSTOPPED(status):
                raise ChildProcessError(f"{self.command[0]} exited:\n{self.log()[-3000:]}")
            yield
        finally:
            self._child.send_signal(signal.SIGCONT)

    def stop(self) -> None:
        self._child.terminate()
        try:
            self._child.wait(15)
        except subprocess.TimeoutExpired:
            self.kill()

    def _spawn(self) -> subprocess.Popen[bytes]:
        with self.log_path.open("ab") as log:
            return subprocess.Popen(
                self.command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._env,
                cwd=self.log_path.parent,
            )
