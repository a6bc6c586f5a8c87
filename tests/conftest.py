from contextlib import closing

import pytest
from hypothesis import settings

from gateway.store import Store
from hil.interpreter import CPYTHON, find_interpreter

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
