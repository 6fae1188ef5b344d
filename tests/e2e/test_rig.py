"""The rig's own instruments, against Envoy without the filter: other tests mean nothing if these lie."""

import pytest

from tests.rig import client, filters, llm, wait
from tests.rig.envoy import DynamicEnvoy
from tests.rig.gateway import Gateway
from tests.rig.listener import Cluster, Listener, Route
from tests.rig.script import Gate, Pause, Reply, Reset
from tests.rig.upstream import Upstream


@pytest.fixture(scope="module", params=["http1", "http2"])
def bare(request, tmp_path_factory):
    with Upstream() as upstream, DynamicEnvoy(tmp_path_factory.mktemp("bare")) as envoy:
        cluster = Cluster("backend", upstream.port, http2=request.param == "http2")
        yield Gateway(envoy, upstream, Listener(None, [Route("all", cluster)]))


@pytest.mark.parametrize("framing", client.FRAMINGS, ids=str)
def test_both_directions_arrive_whole_with_their_trailers(bare, framing):
    body = llm.prompt(text="x" * 300_000)
    exchange = bare.call(Reply([body], trailers={"x-end": "1"}), body=body, framing=framing)
    assert exchange.received.complete
    assert exchange.received.body == body
    assert exchange.received.trailers == (client.TRAILERS if framing.trailers else {})
    assert (exchange.response.body, exchange.response.trailers) == (body, {"x-end": "1"})
    assert exchange.record is None


def test_a_request_without_its_last_byte_is_seen_as_incomplete(bare):
    with bare.connect() as connection:
        connection.begin("POST", "/", [("content-length", "3"), ("x-exchange", "short")], has_body=True)
        connection.write(b"ab")
        (request,) = wait.until(lambda: bare.upstream.received("short"), "the request")
    assert request.over.wait(wait.DEADLINE)
    assert not request.complete


def test_a_reset_breaks_the_response_off(bare):
    gate = Gate()
    exchange = bare.start(llm.stream([llm.delta("a"), Pause(), gate, Reset()]))
    exchange.connection.read_past(llm.delta("a"))
    gate.open()
    assert exchange.finish().response.broken


@pytest.mark.parametrize("framing", [client.CONTENT_LENGTH, client.HTTP2], ids=str)
def test_a_filter_that_buffers_a_large_body_gets_413(bare, framing):
    buffering = filters.lua("function envoy_on_request(handle) handle:body() end")
    with Gateway(
        bare.envoy, bare.upstream, Listener(None, bare.listener.routes, before=[buffering])
    ) as other:
        assert other.call(body=b" " * 2_000_000, framing=framing).status == 413


def test_a_frozen_server_answers_nothing_from_the_first_moment(stack):
    service = stack.service
    for _ in range(200):
        with client.Http1(service.admin_port) as connection:
            connection.send("GET", "/readyz", {})
            assert connection.read().status == 200
            with service.frozen():
                connection.send("GET", "/readyz", {})
                assert not connection.read_for(0.005).status
            assert connection.read().status == 200
