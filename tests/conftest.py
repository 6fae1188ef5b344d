"""Fixtures for every suite that runs Envoy."""

import pytest

from tests.rig.envoy import Envoy
from tests.rig.stack import MissingPeer, Stack


@pytest.fixture(scope="session")
def shared_stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("stack")) as stack:
        yield stack


@pytest.fixture
def stack(shared_stack):
    """The shared servers. Gateways that the test opens are closed after it."""
    with shared_stack.scope():
        yield shared_stack
    shared_stack.upstream.forget()


@pytest.fixture(scope="module")
def module_stack(shared_stack):
    """The shared servers, for gateways that a module's tests share."""
    with shared_stack.scope():
        yield shared_stack


@pytest.fixture(params=["local", "quota-service"])
def store(request):
    """Each of our own stores: one answers at once, the other while the request waits."""
    return request.param


@pytest.fixture(autouse=True)
def envoy_survives():
    """Fails a test during which the module panicked or any Envoy crashed."""
    yield
    crashes = [line for envoy in Envoy.unchecked for line in envoy.crashes()]
    Envoy.unchecked[:] = [envoy for envoy in Envoy.unchecked if envoy.is_running()]
    assert not crashes


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingPeer as missing:
        pytest.skip(str(missing))
