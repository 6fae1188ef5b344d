"""Servers for the tests of this folder."""

import pytest

from tests.rig import programs
from tests.rig.upstream import Upstream


@pytest.fixture
def upstream():
    with Upstream() as server:
        yield server


@pytest.fixture
def second_upstream():
    with Upstream() as server:
        yield server


@pytest.fixture(params=[programs.envoy, programs.oldest_envoy], ids=["newest", "oldest"])
def binary(request):
    """Each end of the range of Envoys that the config is for."""
    return request.param()
