"""Loopback ports that nothing else will take.

Binding port 0 and closing it again leaves a gap in which any outgoing connection may be given the
port. These come from below the kernel's own range instead, and a file lock keeps other test runs
off them, so a server can also be stopped and started again on its port.
"""

import fcntl
import os
import random
import socket
import tempfile
from pathlib import Path

HOST = "127.0.0.1"
_PORTS = range(15000, 32000)
_LOCKS = Path(tempfile.gettempdir()) / f"tokenweir-ports-{os.getuid()}"
_leases: dict[int, int] = {}


def lease() -> int:
    """A free port, ours until `release` or the end of this process."""
    _LOCKS.mkdir(exist_ok=True)
    for port in random.SystemRandom().sample(_PORTS, 500):
        lock = os.open(_LOCKS / str(port), os.O_CREAT | os.O_RDWR, 0o600)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with socket.socket() as probe:
                probe.bind((HOST, port))
        except OSError:
            os.close(lock)
        else:
            _leases[port] = lock
            return port
    raise OSError("found no free loopback port")


def release(port: int) -> None:
    """Gives a leased port back."""
    if (lock := _leases.pop(port, None)) is not None:
        os.close(lock)


def accepts(port: int) -> bool:
    """Whether a server of ours is listening yet."""
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
