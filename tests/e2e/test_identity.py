"""Who a caller is: from jwt_authn, ext_authz, or the address that Envoy trusts."""

import socket

import pytest

from tests.rig import filters, grpc, policies, ports
from tests.rig.listener import Cluster
from tests.rig.policies import token_limit, token_policy, traffic_policy, traffic_rule
from tests.rig.upstream import Upstream


def tiers(identity="auth.identity"):
    limits = {
        tier: token_limit(limit, f'{identity}.tier == "{tier}"', counters=[f"{identity}.sub"])
        for tier, limit in [("free", 300), ("gold", 900)]
    }
    return [token_policy(limits=limits)]


@pytest.mark.parametrize("identity", ["auth.identity", "request.auth.claims"])
def test_jwt_authn_feeds_a_budget_for_each_user_and_tier(stack, store, identity):
    issuer = filters.Issuer()
    gateway = stack.serve(tiers(identity), store=store, before=[issuer.jwt_authn()])
    assert gateway.statuses(2, 300, headers=issuer.bearer(sub="alice", tier="free")) == [200, 429]
    assert gateway.statuses(2, 300, headers=issuer.bearer(sub="bob", tier="free")) == [200, 429]
    assert gateway.statuses(4, 300, headers=issuer.bearer(sub="carol", tier="gold")) == [200, 200, 200, 429]
    assert gateway.call(headers=filters.Issuer().bearer(sub="alice", tier="gold")).status == 401


def test_claims_keep_their_types(stack):
    issuer = filters.Issuer()
    predicate = '"ml" in auth.identity.groups && auth.identity.level > 2 && auth.identity.org.paid'
    policy = token_policy(limits={"a": token_limit(100, predicate, counters=["auth.identity.sub"])})
    gateway = stack.serve([policy], "--on-failure", "deny", before=[issuer.jwt_authn()])
    # In Envoy's untyped encoding, a string of eight bytes looks like a double.
    claims = {"sub": "8-bytes!", "groups": ["ops", "ml"], "level": 3, "org": {"paid": True}}
    assert gateway.statuses(2, 100, headers=issuer.bearer(**claims)) == [200, 429]
    assert gateway.call(1, headers=issuer.bearer(**claims | {"level": 2})).status == 200
    assert gateway.call(1, headers=issuer.bearer(**claims | {"sub": "8-bytes?"})).status == 200


def test_a_claim_copied_to_a_header_overrides_the_clients_own(stack):
    issuer = filters.Issuer()
    gateway = stack.serve([policies.budget(100)], before=[issuer.jwt_authn({"sub": "x-tenant-id"})])
    alice = issuer.bearer(sub="alice")
    assert [gateway.call(100, tenant=claimed, headers=alice).status for claimed in "ab"] == [200, 429]


@pytest.mark.parametrize(("on_failure", "status"), [("allow", 200), ("deny", 503)])
def test_a_predicate_that_fails_follows_on_failure_and_is_counted(stack, on_failure, status):
    issuer = filters.Issuer()
    gateway = stack.serve(tiers(), "--on-failure", on_failure, before=[issuer.jwt_authn()])
    before = gateway.envoy.stats()
    assert gateway.call(headers=issuer.bearer(sub="alice")).status == status
    assert (gateway.envoy.stats() - before)["expression_failures;role=predicate"] >= 1


def test_a_predicate_that_fails_does_not_switch_off_the_other_limits(stack):
    limits = {"gold": token_limit(900, 'auth.identity.tier == "gold"'), "all": token_limit(100)}
    assert stack.serve([token_policy(limits=limits)]).statuses(2, 100) == [200, 429]


def test_ext_authz_gives_the_identity_and_failing_open_gives_no_free_pass(stack, store):
    authorizer = stack.own(Upstream())
    cluster = Cluster(f"authz-{authorizer.port}", authorizer.port, http2=True)
    policy = token_policy(limits={"each": token_limit(100, counters=["auth.identity.userid"])})
    gateway = stack.serve(
        [policy], store=store, clusters=[cluster], before=[filters.ext_authz(cluster, fail_open=True)]
    )
    for user in ("alice", "bob"):
        authorizer.default = grpc.authorized({"identity": {"userid": user, "groups": ["a", "b"]}})
        first, second = gateway.call(100), gateway.call(100)
        assert (first.status, second.status, first.record["costs"][0]["tenant"]) == (200, 429, user)
    authorizer.default = grpc.reply(b"", status=14)
    assert gateway.statuses(2, 100) == [200, 429]


def test_kuadrants_filter_state_gives_the_identity(stack):
    auth = grpc.struct_message({"identity": {"sub": "alice", "tier": "free"}}).decode("ascii")
    value = {
        "object_key": "wasm.kuadrant.auth",
        "factory_key": "envoy.string",
        "format_string": {"text_format_source": {"inline_string": auth}},
    }
    kuadrant = filters.http_filter("set_filter_state", "Config", on_request_headers=[value])
    gateway = stack.serve(tiers(), before=[kuadrant])
    assert gateway.call(300).record["costs"][0]["tenant"] == "alice"
    assert gateway.call().status == 429


def test_a_flag_names_another_source_of_identity(stack):
    issuer = filters.Issuer("corporate")
    decoy = filters.set_metadata("envoy.filters.http.ext_authz", {"identity": {"sub": "x", "tier": "gold"}})
    gateway = stack.serve(tiers(), "--auth", "jwt:corporate", before=[decoy, issuer.jwt_authn()])
    assert gateway.statuses(2, 300, headers=issuer.bearer(sub="alice", tier="free")) == [200, 429]


def network(cidr, **fields):
    return [traffic_policy(traffic_rule(1, {"sourceCIDR": {"value": cidr, **fields}}))]


def test_a_network_shares_one_counter_and_others_are_outside_it(stack):
    gateway = stack.serve(network("127.0.1.0/24"))
    sources = ["127.0.1.1", "127.0.1.2", "127.0.2.1", "127.0.2.1"]
    assert [gateway.call(1, source=source).status for source in sources] == [200, 429, 200, 200]


def test_an_inverted_network_exempts_it(stack):
    gateway = stack.serve(network("127.0.1.0/24", invert=True))
    sources = ["127.0.1.1", "127.0.1.1", "127.0.2.1", "127.0.3.1"]
    assert [gateway.call(1, source=source).status for source in sources] == [200, 200, 200, 429]


def test_a_forwarded_address_counts_only_where_envoy_trusts_it(stack):
    def statuses(gateway, *addresses):
        return [gateway.call(1, headers={"x-forwarded-for": address}).status for address in addresses]

    at_the_edge = stack.serve(network("0.0.0.0/0", type="Distinct"))
    assert statuses(at_the_edge, "127.0.1.1", "127.0.1.2") == [200, 429]
    behind_a_proxy = stack.serve(network("0.0.0.0/0", type="Distinct"), manager={"xff_num_trusted_hops": 1})
    assert statuses(behind_a_proxy, "127.0.1.1", "127.0.1.2", "127.0.1.3, 127.0.1.1") == [200, 200, 429]
    ipv6 = stack.serve(network("2001:db8::/32", type="Distinct"), manager={"xff_num_trusted_hops": 1})
    assert statuses(ipv6, "2001:db8::1", "2001:db8::2", "2001:DB8:0::1", "::1", "::1") == [
        200,
        200,
        429,
        200,
        200,
    ]


def test_a_client_that_connects_over_ipv6(stack):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("NOT TESTED over IPv6: this machine has no IPv6 loopback")
    by_address = token_policy(limits={"a": token_limit(100, 'source.remote_address == "::1"')})
    for policy in (network("::1/128"), [by_address]):
        assert stack.serve(policy, host="::1").statuses(2, 100) == [200, 429]
        assert stack.serve(policy, host=ports.HOST).statuses(2, 100) == [200, 200]
