"""Running policy-compiler."""

import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

import yaml

from tests.rig import programs

Policies = Path | str | Sequence[Mapping[str, object]]
"""A file or folder, YAML text, or resources."""


class CompileError(Exception):
    """The compiler refused. The message is its diagnostics."""


def run(command: str, policies: Policies, *flags: object) -> str:
    """What `policy-compiler COMMAND` prints."""
    if isinstance(policies, Path):
        source, text = str(policies), ""
    else:
        source, text = "-", policies if isinstance(policies, str) else yaml.safe_dump_all(policies)
    arguments = [str(programs.built("policy-compiler")), command, source, *map(str, flags)]
    result = subprocess.run(arguments, input=text, capture_output=True, text=True)
    if result.returncode != 0:
        raise CompileError(result.stderr or result.stdout)
    return result.stdout
