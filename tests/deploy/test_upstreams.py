"""`policy-compiler envoy`: how the config reaches servers, and what it believes of clients."""

import contextlib
import socket

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from tests.deploy.standalone import Standalone, url
from tests.rig import client, compiler, llm, policies, ports, wait
from tests.rig.filters import Issuer
from tests.rig.script import Pause
from tests.rig.stores import QuotaService
from tests.rig.tls import Certificate
from tests.rig.upstream import Upstream

SPENT = [200, 200, 200, 429]
ANY_MODEL = [policies.blanket(policies.AMPLE)]


def mounted(**urls):
    """Flags that put each URL under its own name, so that one Envoy tries them all."""
    pairs = [["--backend", f"{name}={to}", "--mount", f"{name}=/{name}"] for name, to in urls.items()]
    return [flag for pair in pairs for flag in pair]


def test_https_checks_the_chain_and_the_name_and_sends_sni(tmp_path, binary):
    good, misnamed = Certificate(tmp_path), Certificate(tmp_path, "elsewhere.test")
    untrusted = Certificate(tmp_path / "untrusted")
    (tmp_path / "ca.pem").write_text(good.path.read_text() + misnamed.path.read_text())
    context, server_names = good.server_context(), []
    context.sni_callback = lambda _, name, __: server_names.append(name)
    with contextlib.ExitStack() as servers:
        contexts = [context, misnamed.server_context(), untrusted.server_context()]
        right, wrong, unknown = (servers.enter_context(Upstream(tls=tls)) for tls in contexts)
        flags = mounted(
            ip=f"https://127.0.0.1:{right.port}",
            misnamed=f"https://localhost:{wrong.port}",
            misnamed_ip=f"https://127.0.0.1:{wrong.port}",
            untrusted=f"https://localhost:{unknown.port}",
        )
        flags += ["--upstream", f"https://localhost:{right.port}", "--upstream-ca", tmp_path / "ca.pem"]
        envoy = servers.enter_context(Standalone.compiled(tmp_path, ANY_MODEL, *flags, binary=binary))
        prefixes = ["", "/ip", "/misnamed", "/misnamed_ip", "/untrusted"]
        assert [envoy.call(path=prefix + llm.CHAT).status for prefix in prefixes] == [200, 200, 503, 503, 503]
    assert server_names == ["localhost", None]
    hosts = [request.headers["host"] for request in right.received()]
    assert hosts == [f"localhost:{right.port}", f"127.0.0.1:{right.port}"]
    assert wrong.received() == unknown.received() == []


def test_a_urls_path_is_used_as_an_sdk_would_use_it(tmp_path, upstream):
    bases = {"bare": "", "api": "/api/v1", "gemini": "/v1beta/openai/", "plain": "/my.proxy"}
    flags = mounted(**{name: url(upstream.port, base) for name, base in bases.items()})
    expected = {
        "/bare/v1/models?a=/v1": "/v1/models?a=/v1",
        "/bare": "/",
        "/api/v1/models": "/api/v1/models",
        "/api/models": "/api/v1/models",
        "/api/api/v1/models": "/api/v1/models",
        "/gemini/v1/models": "/v1beta/openai/models",
        "/plain/v1/models": "/my.proxy/v1/models",
        "/plain/my.proxy/v1/models": "/my.proxy/v1/models",
        "/v1/models": "/v1/models",
        "/models": "/v1/models",
        "/v1/models/a%2Fb": "/v1/models/a%2Fb",
    }
    flags += ["--upstream", url(upstream.port, "/v1")]
    with Standalone.compiled(tmp_path, [policies.blanket(900)], *flags) as envoy:
        for path in expected:
            client.fetch(envoy.port, path)
        assert [request.path for request in upstream.received()] == list(expected.values())
        assert envoy.statuses(4, llm.MODEL, "alice", "/api/chat/completions") == SPENT


def test_no_other_spelling_of_a_path_gets_round_its_limit(tmp_path, upstream):
    chat = policies.traffic_rule(0, {"path": {"type": "PathPrefix", "value": "/v1/chat"}})
    flags = ["--upstream", url(upstream.port, "/api/v1")]
    with Standalone.compiled(tmp_path, [policies.traffic_policy(chat)], *flags) as envoy:
        assert envoy.call(path="/v1/embeddings").status == 200
        for path in ["/v1/chat", "//v1//chat", "/v1/x/../chat", "/v1/%63hat", "/chat", "/api/v1/chat"]:
            envoy.call(path=f"{path}/completions")
        assert envoy.call(path="/v1/chat%2Fcompletions").status == 307
    assert [request.path for request in upstream.received()] == ["/api/v1/embeddings", "/chat/completions"]


def test_ipv6_literals_work_for_the_listener_and_the_upstream(tmp_path):
    try:
        server = socket.create_server(("::1", 0), family=socket.AF_INET6)
    except OSError:
        pytest.skip("IPv6 was NOT CHECKED: this machine has no ::1")
    server.settimeout(wait.DEADLINE)
    port, admin, authority = ports.lease(), ports.lease(), f"[::1]:{server.getsockname()[1]}"
    flags = ["--wasm", "dist/tokenweir.wasm", "--listen", f"[::1]:{port}", "--admin", f"localhost:{admin}"]
    config = compiler.run("envoy", ANY_MODEL, *flags, "--upstream", f"http://{authority}")
    with server, Standalone(tmp_path, config, port, admin), client.Http1(port, "::1") as connection:
        connection.send("GET", "/v1/models", {})
        with server.accept()[0] as accepted:
            assert f"host: {authority}\r\n".encode() in accepted.recv(4096)


def test_a_stream_may_outlast_envoys_default_timeout_but_not_be_a_websocket(tmp_path, upstream):
    upstream.default = llm.stream([llm.delta("a"), Pause(16), llm.usage_event(1, 2), llm.DONE])
    with Standalone.compiled(tmp_path, ANY_MODEL, "--upstream", url(upstream.port)) as envoy:
        response = envoy.call()
        upgrade = {"connection": "upgrade", "upgrade": "websocket"}
        assert client.fetch(envoy.port, "/v1/realtime", headers=upgrade).status == 403
    assert response.complete
    assert response.body.endswith(llm.DONE)


@pytest.mark.parametrize(("hops", "statuses"), [(0, [200, 429, 429]), (1, [200, 200, 429])])
def test_x_forwarded_for_names_the_client_only_as_far_as_it_is_trusted(tmp_path, upstream, hops, statuses):
    each_client = policies.traffic_rule(1, {"sourceCIDR": {"type": "Distinct", "value": "0.0.0.0/0"}})
    flags = ["--upstream", url(upstream.port), "--trusted-hops", hops]
    with Standalone.compiled(tmp_path, [policies.traffic_policy(each_client)], *flags) as envoy:
        claimed = ["192.0.2.1", "192.0.2.2", "192.0.2.3, 192.0.2.2"]
        assert [envoy.call(x_forwarded_for=chain).status for chain in claimed] == statuses


def test_a_claim_replaces_the_clients_own_header(tmp_path, upstream, second_upstream):
    issuer = Issuer()
    (provider,) = issuer.jwt_authn()["typed_config"]["providers"].values()
    second_upstream.default = llm.Reply([provider["local_jwks"]["inline_string"].encode()])
    flags = ["--jwks", url(second_upstream.port, "/keys"), "--jwt-issuer", "tests"]
    flags += ["--jwt-claim", "sub=x-tenant-id", "--upstream", url(upstream.port)]
    with Standalone.compiled(tmp_path, [policies.budget(900)], *flags) as envoy:
        for claims in ({"sub": "ann"}, {}):
            assert [envoy.call(tenant=tenant, **issuer.bearer(**claims)).status for tenant in "abcd"] == SPENT
    assert not any("authorization" in request.headers for request in upstream.received())


def issue(authority, path):
    """A certificate for the authority's own key. The service takes no authority's as a client's."""
    own = x509.load_pem_x509_certificate(authority.path.read_bytes())
    key = serialization.load_pem_private_key(authority.key_path.read_bytes(), None)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "client")])
    period = own.not_valid_before_utc, own.not_valid_after_utc
    builder = x509.CertificateBuilder(own.subject, name, key.public_key(), 2, *period)
    builder = builder.add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
    path.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
    return path


@pytest.mark.parametrize(("has_certificate", "statuses"), [(True, SPENT), (False, [503] * 4)])
def test_the_store_is_reached_over_mutual_tls(tmp_path, upstream, has_certificate, statuses):
    server, envoys = Certificate(tmp_path, "store.test"), Certificate(tmp_path, "envoy.test")
    tls = ["--tls-cert", server.path, "--tls-key", server.key_path, "--tls-client-ca", envoys.path]
    with QuotaService(tmp_path, None, *tls) as service:
        flags = ["--upstream", url(upstream.port), "--store", "quota-service", "--timeout", "10s"]
        flags += ["--on-failure", "deny", "--store-address", f"localhost:{service.port}"]
        flags += ["--store-ca", server.path, "--store-server-name", "store.test"]
        if has_certificate:
            flags += ["--store-cert", issue(envoys, tmp_path / "client.crt"), "--store-key", envoys.key_path]
        with Standalone.compiled(tmp_path, [policies.budget(900)], *flags) as envoy:
            assert envoy.statuses(4) == statuses


def test_the_metrics_port_shows_labels_and_none_of_the_admin_interface(tmp_path, upstream, binary):
    model, port = 'a: "b" #c\\ é\u2028.d', ports.lease()
    quota = policies.model_quota(policies.bucket(900, policies.EACH_TENANT), model=model)
    flags = ["--upstream", url(upstream.port), "--metrics", f"{ports.HOST}:{port}"]
    with Standalone.compiled(
        tmp_path, [policies.quota_policy(quota, name="p.q")], *flags, binary=binary
    ) as envoy:
        assert envoy.statuses(4, model) == SPENT
        page = client.fetch(port, "/stats/prometheus").body.decode()
        assert client.fetch(port, "/config_dump").status == 404
        assert client.fetch(port, "/quitquitquit", b"").status == 404
    (cost,) = (line for line in page.split("\n") if line.startswith("tokenweir_cost{"))
    assert 'policy="QuotaPolicy/default/p.q"' in cost
    assert 'model="a_ \\"b\\" #c\\\\ é\u2028.d"' in cost
    assert cost.endswith(" 900")
