import os
import signal
import tempfile
from functools import cache

import pytest
import virtual_gpu
from virtual_gpu.standin import real_cupy

os.environ["MPLBACKEND"] = "agg"


def pytest_configure(config):
    # A shell starts background jobs with Ctrl-C ignored, and the tests of Ctrl-C would never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Kernels are named by content, so earlier runs' kernels can only save time.
    folder = config.cache.mkdir("kernels") if hasattr(config, "cache") else tempfile.mkdtemp()
    os.environ["GILLSWARM_CACHE_DIR"] = str(folder)


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--full"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="slow: needs --full"))


@cache
def has_real_gpu():
    return real_cupy().cuda.is_available()


@pytest.fixture
def nvrtc():
    pytest.importorskip("cupy", reason="the GPU tests need the cuda12 or cuda13 extra")
    return real_cupy().cuda.nvrtc


@pytest.fixture
def gpu(nvrtc):
    """The real GPU if there is one, and a virtual one otherwise."""
    if has_real_gpu():
        yield None
    else:
        with virtual_gpu.installed() as machine:
            yield machine


@pytest.fixture
def machine(nvrtc):
    """Always a virtual machine, for what a real one cannot be made to do."""
    with virtual_gpu.installed() as machine:
        yield machine


@pytest.fixture(autouse=True)
def _gpu_for_marked_tests(request):
    if request.node.get_closest_marker("gpu") and "machine" not in request.fixturenames:
        request.getfixturevalue("gpu")


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GILLSWARM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"
