"""`policy-compiler envoy-gateway`, against upstream's schemas, its translator and a real Envoy."""

import json

import jsonschema
import pytest
import yaml

from tests.deploy.standalone import EXAMPLES, Standalone, run, url
from tests.rig import compiler, policies, ports, programs
from tests.rig.stores import QuotaService

IMAGE = ["--wasm", "oci://registry.example.com/tokenweir:0.1.0", "--gateway", "llm"]
FILE = ["--wasm", "https://example.com/tokenweir.wasm", "--sha256", "0" * 63 + "1", "--gateway", "team/llm"]
REMOTE = ["--store", "quota-service"]
GATEWAY_CLASS = """
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
metadata: {name: eg}
spec: {controllerName: gateway.envoyproxy.io/gatewayclass-controller}
"""


def emit(inputs, *flags):
    return {each["kind"]: each for each in yaml.safe_load_all(compiler.run("envoy-gateway", inputs, *flags))}


def closed(schema):
    """As kubectl validates: a field that the schema lacks is an error."""
    if "properties" in schema and not schema.get("x-kubernetes-preserve-unknown-fields"):
        properties = {name: closed(inner) for name, inner in schema["properties"].items()}
        return schema | {"properties": properties, "additionalProperties": False}
    return schema | {"items": closed(schema["items"])} if "items" in schema else schema


@pytest.fixture(scope="module")
def schemas():
    folder = programs.shared_folder() / "crds"
    if not folder.is_dir():
        pytest.skip(f"NOT CHECKED against upstream's CRDs: there is no {folder}; set SHARED_DIR")
    specs = [yaml.safe_load(path.read_text())["spec"] for path in folder.glob("*.yaml")]
    return {
        (f"{spec['group']}/{version['name']}", spec["names"]["kind"]): closed(
            version["schema"]["openAPIV3Schema"]
        )
        for spec in specs
        for version in spec["versions"]
    }


@pytest.mark.parametrize(
    "flags",
    [
        IMAGE,
        [*FILE, *REMOTE, "--on-failure", "deny"],
        [
            *IMAGE,
            *REMOTE,
            "--sha256",
            "a" * 64,
            "--pull-secret",
            "no",
            "--name",
            "123",
            "--merged-class",
            "eg",
        ],
        [*IMAGE, *REMOTE, "--store-ca", "/ca", "--store-cert", "/crt", "--store-key", "/key"],
    ],
)
def test_the_resources_fit_upstreams_schemas(schemas, flags):
    resources = emit([policies.budget(900)], *flags)
    assert set(resources) == {"EnvoyExtensionPolicy", *(["EnvoyPatchPolicy"] if "--store" in flags else [])}
    for each in resources.values():
        jsonschema.Draft4Validator(schemas[each["apiVersion"], each["kind"]]).validate(each)
    assert resources["EnvoyExtensionPolicy"]["spec"]["wasm"][0]["failOpen"] == ("deny" not in flags)


def test_the_examples_fit_upstreams_schemas(schemas):
    documents = [each for path in EXAMPLES.rglob("*.yaml") for each in yaml.safe_load_all(path.read_text())]
    known = [each for each in documents if (each.get("apiVersion"), each.get("kind")) in schemas]
    assert len({each["kind"] for each in known}) == 5
    for each in known:
        jsonschema.Draft4Validator(schemas[each["apiVersion"], each["kind"]]).validate(each)


def test_the_inline_plan_is_the_compiled_one_whatever_its_text():
    models = ["no", "1e3", "~", "0o7", "a: b #c", "- x", "é\u2028\x85\x7f", "'\"\\\nx", "😀", "2026-01-01"]
    inputs = [policies.quota_policy(*(policies.model_quota(model=model, default=2**60) for model in models))]
    (wasm,) = emit(inputs, *IMAGE)["EnvoyExtensionPolicy"]["spec"]["wasm"]
    assert wasm["config"] == json.loads(compiler.run("compile", inputs))


def test_the_plan_and_the_cluster_enforce_in_envoy_after_their_keys_are_reordered(tmp_path, upstream, binary):
    def reorder(pairs):
        return dict(reversed(pairs))

    inputs = [policies.ai_route("route", policies.ai_rule({"name": "backend"}, model="gpt-4"))]
    inputs.append(policies.budget(1500, cost="input_tokens + output_tokens * 2u"))
    port, admin = ports.lease(), ports.lease()
    with QuotaService(tmp_path) as service:
        store = [*REMOTE, "--store-address", f"localhost:{service.port}", "--timeout", "10s"]
        resources = emit(inputs, *IMAGE[:2], *store)
        plan = json.dumps(resources["EnvoyExtensionPolicy"]["spec"]["wasm"][0]["config"])
        (patch,) = resources["EnvoyPatchPolicy"]["spec"]["jsonPatches"]

        # A plain config, changed to what Envoy Gateway would give Envoy.
        flags = ["--wasm", "dist/tokenweir.wasm", "--upstream", url(upstream.port)]
        flags += ["--listen", f"{ports.HOST}:{port}", "--admin", f"{ports.HOST}:{admin}"]
        config = yaml.safe_load(compiler.run("envoy", inputs, *flags))
        config["static_resources"]["clusters"].append(patch["operation"]["value"])
        (listener,) = config["static_resources"]["listeners"]
        listener["per_connection_buffer_limit_bytes"] = 32768
        manager = listener["filter_chains"][0]["filters"][0]["typed_config"]
        manager["route_config"]["virtual_hosts"][0]["routes"][0]["name"] = (
            "httproute/default/route/rule/0/match/0/*"
        )
        module = manager["http_filters"][0]["typed_config"]["config"]
        module["configuration"]["value"] = json.dumps(json.loads(plan, object_pairs_hook=reorder))

        with Standalone(tmp_path, yaml.safe_dump(config), port, admin, binary) as envoy:
            assert envoy.statuses(4) == [200, 200, 200, 429]
        assert [each["used"] for each in service.counters(policies.full_name(inputs[1]))] == [1500]


def test_the_envoy_proxy_example_has_the_tags_and_the_log_of_a_plain_envoy():
    plain = yaml.safe_load((EXAMPLES / "standalone/envoy.yaml").read_text())
    manager = plain["static_resources"]["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]
    proxy = yaml.safe_load((EXAMPLES / "envoy-gateway/envoy-proxy.yaml").read_text())["spec"]
    assert yaml.safe_load(proxy["bootstrap"]["value"]) == {"stats_config": plain["stats_config"]}
    fields = proxy["telemetry"]["accessLog"]["settings"][0]["format"]["json"]
    assert fields == manager["access_log"][0]["typed_config"]["log_format"]["json_format"]


def test_envoy_gateways_translator_adds_the_cluster_and_names_the_route_as_the_plan_expects(tmp_path):
    if not (egctl := programs.from_environment("EGCTL_BIN")):
        pytest.skip("NOT CHECKED with Envoy Gateway's translator: set EGCTL_BIN")
    folder = EXAMPLES / "envoy-gateway"
    texts = [(folder / name).read_text() for name in ("gateway.yaml", "policy.yaml", "envoy-proxy.yaml")]
    emitted = compiler.run("envoy-gateway", "\n---\n".join(texts[:2]), *IMAGE, *REMOTE)
    documents = yaml.safe_load_all("\n---\n".join([GATEWAY_CLASS, texts[0], texts[2], emitted]))
    placed = [each | {"metadata": each["metadata"] | {"namespace": "default"}} for each in documents]
    del placed[0]["metadata"]["namespace"]
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(placed))
    command = [egctl, "x", "translate", "--add-missing-resources", "-o", "json", "-f", tmp_path / "all.yaml"]
    result = json.loads(run(*command))

    dumps = {each["@type"].rpartition(".")[2]: each for each in result["xds"]["default/llm"]["configs"]}
    clusters = {
        each["cluster"]["name"]: each["cluster"]
        for each in dumps["ClustersConfigDump"]["dynamicActiveClusters"]
    }
    assert clusters["tokenweir-store"]["circuitBreakers"]["thresholds"][0]["maxRequests"] == 100_000
    assert "httproute/default/chat/rule/0/match/0/*" in json.dumps(dumps["RoutesConfigDump"])
    assert "wasm.tokenweir.usage" in json.dumps(dumps["ListenersConfigDump"])
    tags = dumps["BootstrapConfigDump"]["bootstrap"]["statsConfig"]["statsTags"]
    assert {"policy", "verdict", "priority"} <= {tag["tagName"] for tag in tags}
    # egctl fetches no modules, so this is as far as it takes a policy that has one.
    (ancestor,) = result["envoyExtensionPolicies"][0]["status"]["ancestors"]
    assert ancestor["ancestorRef"]["name"] == "llm"
    (condition,) = ancestor["conditions"]
    assert condition["status"] == "True" or condition["message"] == "Wasm: wasm cache is not initialized."
