"""envoy-config/: up to date, and each plain Envoy example run as it stands but for its ports."""

import json
import os
import shlex
import shutil

import pytest
import yaml

from tests.deploy.servers import Fleet
from tests.deploy.standalone import API_KEY, EXAMPLES, Standalone, fresh, run, with_dist
from tests.rig import programs
from tests.rig.filters import Issuer

MODEL = "gpt-4o-mini"
GENERATED = sorted(
    str(path.relative_to(EXAMPLES))
    for path in EXAMPLES.rglob("*.yaml")
    if path.read_text().startswith("# Written by")
)


def write_keys(folder, issuer):
    (provider,) = issuer.jwt_authn()["typed_config"]["providers"].values()
    (folder / "jwks.json").write_text(provider["local_jwks"]["inline_string"])


def test_no_generated_example_has_drifted(tmp_path):
    compiler = {"POLICY_COMPILER": str(programs.built("policy-compiler"))}
    run(EXAMPLES / "generate", tmp_path, env=os.environ | compiler)
    assert sorted(str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*.yaml")) == GENERATED
    drifted = [name for name in GENERATED if (tmp_path / name).read_text() != (EXAMPLES / name).read_text()]
    assert not drifted, "run `make examples`"


@pytest.mark.parametrize("name", [name for name in GENERATED if "/envoy" in name])
def test_the_oldest_envoy_accepts_the_example(name, tmp_path):
    write_keys(tmp_path, Issuer())
    command = [programs.oldest_envoy(), "--mode", "validate", "--config-path", EXAMPLES / name]
    assert "OK" in run(*command, cwd=with_dist(tmp_path))


def test_standalone_gives_each_tenant_900_tokens_and_logs_them(tmp_path, upstream):
    moved = fresh(10000, 9901) | {8000: upstream.port}
    with Standalone.example(tmp_path, "standalone/envoy.yaml", moved) as envoy:
        assert envoy.statuses(4, MODEL, "alice", "/v1/chat/completions?key=secret") == [200, 200, 200, 429]
        assert envoy.call(MODEL, 'b"ob\\').status == 200
        lines = envoy.access_lines(5)
    assert "secret" not in json.dumps(lines)
    records = [json.loads(line["usage"]) for line in lines if line["status"] == 200]
    assert [record["total_tokens"] for record in records] == [300] * 4
    assert (
        sum(record["costs"][0]["cost"] for record in records if record["costs"][0]["tenant"] == "alice")
        == 900
    )


def test_the_fleet_shares_one_budget(tmp_path):
    with Fleet(tmp_path) as fleet:
        assert [envoy.call(MODEL).status for envoy in fleet.envoys * 2] == [200, 200, 200, 429]


def test_jwt_tiers_take_the_user_and_the_tier_from_a_verified_token(tmp_path, upstream):
    issuer = Issuer()
    write_keys(tmp_path, issuer)
    claims = {"iss": "https://login.example.com", "aud": "llm"}
    moved = fresh(10000, 9901) | {8000: upstream.port}
    with Standalone.example(tmp_path, "jwt-tiers/envoy.yaml", moved) as envoy:

        def standing(**more):
            headers = envoy.call(**issuer.bearer(**claims, **more)).headers
            return int(headers["x-ratelimit-limit"]), int(headers["x-ratelimit-remaining"])

        assert standing(sub="ann", tier="pro") == (2_000_000, 2_000_000)
        assert standing(sub="ann", tier="pro") == (2_000_000, 1_999_700)
        assert standing(sub="bob") == standing(sub="eve", tier="made-up") == (20_000, 20_000)
        assert envoy.call().status == 401
        assert envoy.call(**Issuer().bearer(**claims, sub="eve", tier="pro")).status == 401
    assert [request.headers["authorization"] for request in upstream.received()] == [f"Bearer {API_KEY}"] * 4


def test_route_by_model_gives_each_server_its_model_and_its_budget(tmp_path, upstream, second_upstream):
    moved = fresh(10000, 9901) | {8000: upstream.port, 8001: second_upstream.port}
    with Standalone.example(tmp_path, "route-by-model/envoy.yaml", moved) as envoy:
        calls = [envoy.call(model) for model in ["llama-3.3-70b", "qwen3-32b"] * 2]
    assert [int(call.headers["x-ratelimit-remaining"]) for call in calls] == [100000, 500000, 99100, 499700]
    assert [request.headers["x-ai-eg-model"] for request in upstream.received()] == ["llama-3.3-70b"] * 2
    assert [request.headers["x-ai-eg-model"] for request in second_upstream.received()] == ["qwen3-32b"] * 2


def test_the_ci_workflow_passes_good_policies_and_points_at_a_bad_line(tmp_path):
    workflow = yaml.safe_load((EXAMPLES / "ci/check-policies.yaml").read_text())
    program, *arguments = shlex.split(workflow["jobs"]["check"]["steps"][-1]["run"])
    (tmp_path / "policies").mkdir()
    policy = tmp_path / "policies/policy.yaml"
    shutil.copy(EXAMPLES / "fleet/policy.yaml", policy)
    run(programs.built(program), *arguments, cwd=tmp_path)
    policy.write_text(policy.read_text().replace("duration: 1h", "duration: 1hour"))
    with pytest.raises(AssertionError, match=r"(?s)exited with 1.*::error file=policies/policy.yaml,line="):
        run(programs.built(program), *arguments, cwd=tmp_path)
