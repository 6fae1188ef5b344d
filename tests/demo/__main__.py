"""The command line: python -m tests.demo walkthrough|fleet|run."""

import argparse
import os
import shlex
import signal
import sys
from pathlib import Path

from tests.demo import fleet, run, walkthrough
from tests.demo.story import Surprise
from tests.rig.compiler import CompileError
from tests.rig.programs import MissingProgram


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="python -m tests.demo")
    commands = top.add_subparsers(dest="command", required=True)
    for name, summary in [("walkthrough", walkthrough.__doc__), ("fleet", fleet.__doc__)]:
        demo = commands.add_parser(name, help=summary, description=summary)
        demo.add_argument("--keep", action="store_true", help="leave the servers running until Ctrl-C")
    gateway = commands.add_parser(
        "run",
        help=run.__doc__,
        description=run.__doc__,
        epilog="Other options, and those in $FLAGS, go to `policy-compiler envoy`, such as --listen.",
        allow_abbrev=False,
    )
    # make hands its variables on in the environment, where no shell has to quote them.
    gateway.add_argument("--policy", default=os.environ.get("POLICY"), help="a file or folder [$POLICY]")
    gateway.add_argument(
        "--upstream", default=os.environ.get("UPSTREAM"), help="the server's URL [$UPSTREAM]"
    )
    return top


def main() -> int:
    commands = parser()
    arguments, others = commands.parse_known_args()
    if arguments.command != "run" and others:
        commands.error(f"unrecognized arguments: {' '.join(others)}")
    if arguments.command == "run" and not (arguments.policy and arguments.upstream):
        commands.error("give a policy and a server: make run POLICY=policy.yaml UPSTREAM=https://host")
    # Either signal unwinds the stack, which stops every server that was started.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if arguments.command == "run":
            flags = shlex.split(os.environ.get("FLAGS", "")) + others
            return run.main(Path(arguments.policy), arguments.upstream, flags)
        (fleet if arguments.command == "fleet" else walkthrough).main(arguments.keep)
    except KeyboardInterrupt:
        return 130
    except (CompileError, MissingProgram, Surprise, ChildProcessError, TimeoutError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
