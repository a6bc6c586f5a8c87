from contextlib import ExitStack, closing

import pytest
from hypothesis import settings

from gateway.store import Store
from hil.interpreter import CPYTHON, find_interpreter
from hil.virtual.port import VirtualPort
from hil.virtual.world import World

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture
def micropython():
    if find_interpreter() == CPYTHON:
        pytest.skip("there is no MicroPython on this machine")
    return find_interpreter()


@pytest.fixture(params=["micropython", "cpython"])
def interpreter(request):
    return CPYTHON if request.param == "cpython" else request.getfixturevalue("micropython")


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "gateway.db")) as store:
        yield store


@pytest.fixture
def virtual_port(micropython, tmp_path_factory):
    """Makes stand-in boards behind pseudo-terminals."""
    with ExitStack() as made:
        yield lambda *world, **facts: made.enter_context(
            closing(VirtualPort(tmp_path_factory.mktemp("board"), World(*world, **facts)))
        )
