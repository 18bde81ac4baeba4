"""What a call asks of a device: its memory, its operations, and which card it takes."""

import threading
import weakref

import numpy as np
import pytest
import torch

import torchdeblur as td
from benchmarks import operations
from benchmarks.simulated import DEVICE, Simulation
from tests.scenes import G, close, observed
from torchdeblur._utils import devices
from torchdeblur.tiling import workers

pytestmark = pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")

FIXED = {"method": "aalr", "iterations": 3, "sigma": 0.003}


def limited(monkeypatch, pixels):
    """Make a step of `AALR` run out of memory past this many pixels. The list gains each that fits."""
    step, fitted = td.AALR.step, []

    def short_of_memory(self, problem, *arguments):
        if problem.observed.numel() > pixels:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")
        fitted.append(problem.observed.shape)
        return step(self, problem, *arguments)

    monkeypatch.setattr(td.AALR, "step", short_of_memory)
    return fitted


def test_running_out_of_memory_halves_the_batch(monkeypatch):
    y = torch.stack([observed(32, seed=seed)[1] for seed in range(8)])
    expected = td.deblur(y, G, **FIXED)
    fitted = limited(monkeypatch, 3 * 40 * 40)
    done = td.restore(y, G, **FIXED)
    assert {shape[0] for shape in fitted} == {2}
    assert "Out of memory, so the work goes on 2 at a time." in done.notes
    close(torch.as_tensor(done.image.data), expected, 1e-5)


def test_one_image_that_does_not_fit_goes_into_tiles(monkeypatch):
    y = observed(160)[1].repeat(4, 4)
    expected = td.deblur(y, G, **FIXED)
    limited(monkeypatch, 600 * 600)
    monkeypatch.setattr("torchdeblur.pipeline.budget._TILE_BYTES", 300 * 10**6)
    done = td.restore(y, G, **FIXED)
    assert "Out of memory, so the work goes on in tiles." in done.notes
    close(torch.as_tensor(done.image.data), expected, 0.01)


def test_the_budget_is_the_cards(monkeypatch):
    y = torch.stack([observed(64, seed=seed)[1] for seed in range(64)])
    expected, fitted = td.deblur(y, G, **FIXED), limited(monkeypatch, 10**9)
    card = {"mem_get_info": (20 * 10**6, 10**9), "memory_reserved": 10**6, "memory_allocated": 10**6}
    for name, value in card.items():
        monkeypatch.setattr(torch.sim, name, lambda _, value=value: value, raising=False)
    with Simulation():
        found = td.deblur(y, G, device=DEVICE, **FIXED)
    assert 1 < max(shape[0] for shape in fitted) < 64
    close(found, expected, 1e-5)


def test_local_workers_take_the_cards_in_turn(monkeypatch):
    monkeypatch.setattr(workers, "pick_device", lambda name: torch.device(name.replace("auto", "cuda")))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [workers.worker_device("auto", name).index for name in range(3)] == [0, 1, 0]
    assert workers.worker_device("cuda:1", 0).index == 1
    assert workers.worker_device("cuda", "node-7").index is None


def test_the_next_tile_is_read_on_another_thread():
    pixels, readers = observed(96)[1].numpy(), set()

    class Stored:
        shape, dtype, ndim = pixels.shape, pixels.dtype, 2

        def __getitem__(self, box):
            readers.add(threading.current_thread())
            return pixels[box]

    found = td.tiled(td.AALR(3), Stored(), G, 32)
    assert readers - {threading.current_thread()}
    np.testing.assert_allclose(found, td.tiled(td.AALR(3), torch.as_tensor(pixels), G, 32), atol=1e-6)


@pytest.mark.parametrize("keywords", [{}, {"method": "aalr"}], ids=str)
def test_sixteen_images_cost_a_device_little_more_than_two(keywords):
    few, many = (operations.whole_call(count, **keywords) for count in (2, 16))
    assert many[0] <= 1.2 * few[0]
    assert many[1] <= 1.2 * few[1]


def test_a_small_call_is_little_more_than_its_steps():
    count, reads, _ = operations.whole_call(2, method="aalr", iterations=10)
    assert count < 1000
    assert reads <= 8


@pytest.mark.parametrize(
    "words",
    ["cuFFT error: CUFFT_ALLOC_FAILED", "DefaultCPUAllocator: not enough memory", "Invalid buffer size"],
)
def test_each_librarys_words_for_no_memory_halve_the_batch(words, monkeypatch):
    step, y = td.AALR.step, torch.stack([observed(32, seed=seed)[1] for seed in range(2)])

    def failing(self, problem, *arguments):
        if len(problem.observed) > 1:
            raise RuntimeError(words)
        return step(self, problem, *arguments)

    monkeypatch.setattr(td.AALR, "step", failing)
    assert "Out of memory, so the work goes on 1 at a time." in td.restore(y, G, **FIXED).notes


def test_a_constant_that_a_graph_has_captured_is_never_freed(monkeypatch):
    like = torch.zeros(1)
    with monkeypatch.context() as patch:
        patch.setattr(devices, "is_capturing", lambda tensor: True)
        captured = weakref.ref(devices.resident(like, tuple, (0.5, 0.25)))
    other = weakref.ref(devices.resident(like, tuple, (0.5, 0.75)))
    for number in range(200):
        devices.resident(like, tuple, (number,))
    assert captured() is not None
    assert other() is None


def test_the_pipelines_network_runs_in_bfloat16_where_there_is_some(monkeypatch):
    truth, y = observed(32, sigma=0.01)
    exact = td.deblur(y, G, method="unrolled")
    monkeypatch.setattr("torchdeblur.priors.denoiser.has_bfloat16", lambda device: True)
    lowered = td.deblur(y, G, method="unrolled")
    assert not lowered.equal(exact)
    assert abs(td.metrics.psnr(lowered, truth) - td.metrics.psnr(exact, truth)) < 0.02
    close(td.deblur(y.requires_grad_(), G, method="unrolled"), exact, 1e-4)
