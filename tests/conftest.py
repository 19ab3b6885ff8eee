import os
import signal
import tempfile
from functools import cache
from pathlib import Path

import pytest
import virtual_gpu
from virtual_gpu.standin import real_cupy
from virtual_gpu.workers import favour_gpus

import gillswarm as gs
from gillswarm._methods.size import Size

os.environ["MPLBACKEND"] = "agg"


def pytest_configure(config):
    # A shell starts background jobs with Ctrl-C ignored, and the tests of Ctrl-C would never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Kernels are named by content, so earlier runs' kernels can only save time.
    folder = config.cache.mkdir("kernels") if hasattr(config, "cache") else tempfile.mkdtemp()
    os.environ["GILLSWARM_CACHE_DIR"] = str(folder)
    if config.getoption("--virtual-gpu"):
        posing = str(Path(virtual_gpu.__file__).with_name("posing"))  # for child processes
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [posing, os.getenv("PYTHONPATH")]))
        virtual_gpu.pose()


def pytest_addoption(parser):
    parser.addoption(
        "--tier", type=int, choices=[1, 2], help="run only this tier; 2 is marked wide"
    )
    parser.addoption("--full", action="store_true", help="run both tiers and the tests marked slow")
    parser.addoption(
        "--virtual-gpu", action="store_true", help="pose as a machine with a GPU throughout"
    )


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "machine" in item.fixturenames:
            item.add_marker(pytest.mark.virtual)
    if config.getoption("--full"):
        return
    if tier := config.getoption("--tier"):
        config.hook.pytest_deselected(items=[item for item in items if tier_of(item) != tier])
        items[:] = [item for item in items if tier_of(item) == tier]
    for item in items:
        if item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.skip(reason="slow: needs --full"))


def tier_of(item):
    if item.get_closest_marker("slow"):
        return None
    return 2 if item.get_closest_marker("wide") else 1


@cache
def has_real_gpu():
    return real_cupy().cuda.is_available()


@pytest.fixture
def nvrtc():
    pytest.importorskip("cupy", reason="the GPU tests need the cuda12 or cuda13 extra")
    return real_cupy().cuda.nvrtc


@pytest.fixture
def gpu(nvrtc, pytestconfig):
    """The machine's GPU if it has one, and a virtual one otherwise."""
    if pytestconfig.getoption("--virtual-gpu") or has_real_gpu():
        yield None
    else:
        with virtual_gpu.installed() as machine:
            yield machine


@pytest.fixture
def machine(nvrtc):
    """Always a virtual machine, for what a real one cannot be made to do."""
    with virtual_gpu.installed() as machine:
        yield machine


@pytest.fixture
def gpus_favoured():
    """`auto` then takes any GPU for more than ten trajectories to a lane."""
    with favour_gpus():
        yield


@pytest.fixture(autouse=True)
def _gpu_for_marked_tests(request):
    if request.node.get_closest_marker("gpu") and "machine" not in request.fixturenames:
        request.getfixturevalue("gpu")


@pytest.fixture
def short_launches(monkeypatch):
    monkeypatch.setattr("gillswarm._devices.batch.FIRST_BUDGET", 5)
    monkeypatch.setattr("gillswarm._devices.batch.MOST_BUDGET", 37)


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GILLSWARM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def load(tmp_path):
    """Loads Antimony text, with options."""

    def load(text, **options):
        (tmp_path / "m.ant").write_text(text)
        return gs.load(tmp_path / "m.ant", **options)

    return load


@pytest.fixture(autouse=True)
def _as_medium(request, monkeypatch):
    if request.node.get_closest_marker("as_medium"):
        monkeypatch.setattr("gillswarm._methods.method.size_of", lambda process: Size.MEDIUM)
