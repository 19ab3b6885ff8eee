"""The habits of CuPy, NVRTC, NVML and the driver that the `cuda` device has to live with."""

import itertools
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from same_bits import assert_same_paths
from support import ROOT, SEED, example, tiered
from virtual_gpu import Card, fake_cupy, fake_nvml
from virtual_gpu.standin import real_cupy
from zoo import CHAIN, MIXED

import gillswarm as gs
from gillswarm._api import benchmarking as benchmark
from gillswarm._devices import batch, cuda, nvrtc
from gillswarm._devices.gpus import visible_gpus
from gillswarm._devices.nvml import Monitor
from gillswarm._ensemble import selfcheck
from gillswarm._ensemble.placement import place
from gillswarm._plan.request import Leg, Unit, make_request
from gillswarm._plan.worker import Paths

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("machine")]


def sir(**options):
    return gs.estimate(example("sir"), [10], **{"n": 9, "seed": SEED, "device": "cuda"} | options)


def steps_of(card):
    return [launch for launch in card.launches if launch.kernel == "gs_simulate"]


@pytest.fixture
def card(machine):
    """Checked already, and with nothing launched since."""
    sir()
    machine.cards[0].launches.clear()
    return machine.cards[0]


def test_the_installed_cupy_takes_our_arguments(card):
    assert sir().device == "cuda" and steps_of(card)[0].job.nbytes >= 64


class TestSeveralCards:
    @pytest.fixture(autouse=True)
    def _second(self, machine):
        machine.cards.append(Card(bus_id="0000:02:00.0"))

    def test_only_the_chosen_one_is_touched(self, machine):
        assert len(visible_gpus()) == 2 and not any(card.has_context for card in machine.cards)
        sir(device="cuda:1")
        assert [card.has_context for card in machine.cards] == [False, True]
        assert fake_cupy._current.device == 0  # the caller's own CUDA code stays where it was

    @pytest.mark.parametrize(("status", "message"), [(2, "free memory"), (46, "Another program")])
    def test_one_that_is_full_or_held_leaves_the_other_usable(self, machine, status, message):
        machine.cards[0].refusal = status
        assert sir(device="cuda:1").device == "cuda"
        with pytest.warns(gs.GillswarmWarning, match=f"takes the rest.*{message}"):
            assert sir().device == "cuda"
        with pytest.raises(gs.DeviceError, match=message):
            sir(device="cuda:0")
        machine.cards[1].refusal = status
        with pytest.raises(gs.DeviceError, match=message):
            sir()


AS_FOR_CUDA_12 = """
import cupy
cupy.cuda.driver.get_build_version = lambda: 12090
from gillswarm._devices import gpus, nvrtc
print(nvrtc.architecture_for(gpus.Gpu(0, "V100", "", 70, 12020, 80)))
"""


def test_cupy_for_cuda_12_gets_nvrtc_12_though_13_is_installed():
    if real_cupy().__version__.startswith("14.0."):
        pytest.skip("the cuda12 extra does not allow this CuPy, which loads NVRTC on import")
    command = [sys.executable, "-c", AS_FOR_CUDA_12]
    assert subprocess.check_output(command, text=True).split() == ["70"]


@pytest.mark.wide
def test_a_home_in_which_cupy_cannot_make_its_cache(tmp_path):
    """xarray imports CuPy wherever it is installed, and so would fail a run without a GPU."""
    (tmp_path / "file").touch()
    environment = os.environ | {"HOME": str(tmp_path / "file" / "home")}
    environment.pop("CUPY_CACHE_DIR", None)
    paths = environment.get("PYTHONPATH", "").split(os.pathsep)
    environment["PYTHONPATH"] = os.pathsep.join(path for path in paths if "posing" not in path)
    run = "gs.simulate(gs.load('examples/sir.ant'), 1, device='reference')"
    code = f"import gillswarm as gs; print({run}.device)"
    command = [sys.executable, "-c", code]
    assert subprocess.check_output(command, cwd=ROOT, env=environment).split() == [b"reference"]


def test_an_nvrtc_that_came_first_is_named(machine, monkeypatch):
    cuda = sys.modules["cupy"].cuda
    machine.cards[0].capability = 70
    (gpu,) = visible_gpus()
    monkeypatch.setattr(cuda.driver, "get_build_version", lambda: 12090)
    monkeypatch.setattr(cuda.nvrtc, "getVersion", lambda: (13, 2))
    monkeypatch.setattr(cuda.nvrtc, "getSupportedArchs", lambda: (75, 80))
    for machine.driver, message in ((13000, "too old"), (12080, "cannot run what NVRTC 13")):
        with pytest.raises(gs.DeviceError, match=f"{message}.*another package loaded"):
            nvrtc.architecture_for(gpu)


def test_nvrtcs_own_cache_is_not_used():
    source = 'extern "C" __global__ void k(int* x) { *x = 1; }'
    assert all("registers" in nvrtc.compile_cubin(source, 86)[1] for _ in range(2))


def test_a_name_that_does_not_decode(machine):
    machine.cards[0].nvml_name = b"\xf8\x95\xa0\x81\x8e"
    assert sir().device == "cuda"
    with Monitor() as monitor:
        reading = monitor.read(machine.cards[0].bus_id)
    assert reading.name is None and reading.total_bytes == machine.cards[0].memory


def test_no_more_threads_than_the_driver_keeps_resident(machine):
    (card,) = machine.cards
    card.threads_per_processor, card.blocks_per_processor = 1536, 3
    sir(n=2000)
    assert max(launch.blocks for launch in steps_of(card)) == 3


def test_runs_strand_no_memory(card):
    for n in (500, 600, 700):
        sir(n=n)
        assert card.taken - card.used < 10_000  # the inputs; the histograms alone take 49,152
    assert len({launch.stream for launch in card.launches}) <= 2


class TestLargeScratch:
    """The card has room for far fewer threads than it could keep resident."""

    @pytest.fixture
    def card(self, machine):
        (card,) = machine.cards
        card.memory, card.processors = 2**23, 100
        return card

    def workers(self, request):
        return cuda.cuda_workers(request, visible_gpus()[0], reduces=False)

    def run(self, worker, rows):
        unit = Unit(range(1), range(rows))
        worker.simulate(unit, Paths.empty(worker.request, unit, by_cell=True), lambda _: None)

    @pytest.mark.parametrize("outputs", [1, 4])
    def test_threads_get_most_of_the_memory_and_results_still_fit(self, machine, card, outputs):
        request = make_request(CHAIN, np.linspace(0, 1e-3, outputs), n=10**4, seed=SEED)
        workers, peaks = self.workers(request), []
        scratch = sum(worker.lanes * worker._kernel.scratch_bytes for worker in workers)
        assert 0.7 < scratch / card.memory < 0.8
        machine.on_launch = lambda _: peaks.append(card.used)
        rows = workers[0].most_rows
        self.run(workers[0], rows)
        assert len(peaks) == 1 and peaks[0] <= cuda.share_of(card.memory)

    def test_rows_that_carry_their_state_fit_too(self, card):
        request = make_request(CHAIN, [1], n=10**4, seed=SEED, observe=["X0"])
        request = replace(request, leg=Leg(stream=1))
        worker = self.workers(request)[0]
        states = 8 * request.state_length * worker.most_rows
        assert worker.lanes * worker._kernel.scratch_bytes + states <= cuda.share_of(card.memory)

    def test_the_pool_does_not_keep_it(self, card):
        worker = self.workers(make_request(CHAIN, [0], n=10**4, seed=SEED, observe=["X0"]))[0]
        self.run(worker, worker.lanes)
        assert card.taken < card.memory / 20


def test_power_is_read_only_once_its_average_has_settled(machine, card, monkeypatch):
    run, now = benchmark._run, [0.0]

    def quarter_second(*arguments):
        now[0] += 0.25
        return 0.25, *run(*arguments)[1:]

    machine.clock, card.busy_since = lambda: now[0], 0.0
    monkeypatch.setattr(benchmark, "_run", quarter_second)
    monkeypatch.setattr(benchmark, "time", SimpleNamespace(perf_counter=machine.clock))
    card.reports_energy = False
    request = make_request(example("sir"), [1], n=1, seed=SEED)
    small, large = benchmark.measure("", request, place("cuda", 1), [5, 10], 99, 1).timings
    assert small.gpu.watts is None and small.gpu.joules_per_million is None
    assert (large.gpu.watts, large.gpu.load_percent) == (fake_nvml.WATTS, 50)
    assert large.gpu.joules_per_million == fake_nvml.WATTS * 0.25 / 10 * 1e6


class TestTheDeadline:
    def test_a_launch_that_overruns_does_not_shorten_the_next(self, card, monkeypatch):
        def launches():
            card.launches.clear()
            gs.simulate(CHAIN, [2], n=3, seed=SEED, method="direct", device="cuda")
            return len(steps_of(card))

        plain = launches()
        # Every launch now seems to take 10 s, as if one thread had been held up in it.
        monkeypatch.setattr(batch, "FIRST_BUDGET", 64)
        clock = SimpleNamespace(perf_counter=itertools.count(step=10).__next__)
        monkeypatch.setattr(batch, "time", clock)
        assert launches() == plain

    @pytest.mark.parametrize(
        "method", tiered(["direct", "tau-leaping", "rssa-tree", "next-reaction"], first=["direct"])
    )
    def test_the_clock_changes_no_bit(self, machine, card, method):
        options = {"stop_when": "B > 250", "n": 3, "method": method}
        counts = []
        for machine.branch_nanoseconds in (0, 170_000, 2**32 - 1):  # stuck, fast and backwards
            card.launches.clear()
            assert_same_paths(MIXED, [0.1, 0.25], **options)
            counts.append(len(steps_of(card)))
        assert counts[0] == 1 and (method == "direct" or min(counts[1:]) > 1)

    def test_an_unrolled_kernel_stops_after_a_burst(self, machine, card):
        machine.branch_nanoseconds = 10**5
        assert_same_paths(example("sir"), [250], n=3, overrides={"I": 50})
        assert len(steps_of(card)) == 2  # of some 2,000 steps

    @pytest.mark.wide
    def test_a_table_driven_kernel_stops_after_a_step(self, machine, card):
        machine.branch_nanoseconds = 20_000
        assert_same_paths(MIXED, [0.1, 0.25], n=3, stop_when="B > 250", method="rssa-tree")
        *cut, _ = (launch.nanoseconds / 1e9 for launch in steps_of(card))
        assert cut and all(1 <= took / batch.LAUNCH_SECONDS < 1.25 for took in cut)


class TestTheSelfCheck:
    def test_it_resumes_refills_and_runs_from_tables(self, machine, monkeypatch):
        sources, build = [], nvrtc.build_cubin
        spy = lambda source, gpu: sources.append(source) or build(source, gpu)  # noqa: E731
        monkeypatch.setattr("gillswarm._devices.cuda.build_cubin", spy)
        selfcheck.check_again(visible_gpus()[0])
        launches = steps_of(machine.cards[0])
        assert all(launch.job["rows"] > launch.blocks * launch.threads for launch in launches)
        assert 5 * sum(launch.job["fresh"] for launch in launches) < len(launches) < 500
        assert any(re.search(r"using Method = Exact<", source) for source in sources)
        # Not adaptive, which would take several times as long to compile.
        assert any(re.search(r"using Method = Leaping<.*, 0, 0>", one) for one in sources)

    def test_threads_that_come_together_share_one(self, machine, empty_cache, monkeypatch):
        checks, second = [], threading.Event()

        def check(gpu):
            checks.append(gpu)
            second.set() if len(checks) > 1 else second.wait(0.5)
            return b"passed"

        monkeypatch.setattr(selfcheck, "_check", check)
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(selfcheck.require_trusted, 4 * visible_gpus()))
        assert len(checks) == 1

    def test_a_card_that_loses_state_between_launches_is_refused_once(self, machine, monkeypatch):
        def forget(name, arrays):
            if name == "gs_simulate":
                arrays[-1].view(np.uint8).fill(0)

        monkeypatch.setattr(selfcheck, "_MOST_LAUNCHES", 20)
        machine.cards[0].name, machine.after_launch = "Forgetful", forget
        for _ in range(2):
            machine.cards[0].launches.clear()
            with pytest.raises(gs.DeviceError, match="failed its self-check"):
                sir()
        assert not machine.cards[0].launches
