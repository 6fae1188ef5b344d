"""One Envoy enforces a token budget for each tenant."""

import contextlib
import json
import tempfile
from pathlib import Path

from tests.demo import story
from tests.rig import ports, wait
from tests.rig.standalone import Standalone
from tests.rig.upstream import Upstream

POLICY = story.EXAMPLES / "standalone/policy.yaml"


def main(keep: bool) -> None:
    story.show_policy(POLICY)
    with contextlib.ExitStack() as servers:
        folder = Path(servers.enter_context(tempfile.TemporaryDirectory(prefix="tokenweir-demo-")))
        upstream = servers.enter_context(Upstream())
        story.say("Compiling it and starting Envoy...")
        envoy = servers.enter_context(Standalone(folder, POLICY, f"http://{ports.HOST}:{upstream.port}"))
        story.tell([envoy])

        story.say("Each call leaves a usage record in Envoy's access log, for chargeback:\n")
        first = json.loads(wait.until(envoy.access_lines, "the access log")[0])
        story.quote(json.dumps(json.loads(first["usage"]), indent=2))
        if keep:
            story.linger(envoy)
