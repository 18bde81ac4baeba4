"""What only a real CUDA device can show: graphs, its own kernels' rounding, and running out of memory."""

import pytest
import torch

import torchdeblur as td
from tests.contract.rows import rows
from tests.scenes import G, close, observed, photograph
from torchdeblur.cli import main
from torchdeblur.core import driver
from torchdeblur.core.replay import replaying

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device"),
    pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning"),
]

COLOUR = 0.1 + 0.8 * photograph(128).clamp(0, 1) ** torch.tensor([0.8, 1.0, 1.5])[:, None, None]
SHAKE = td.psf.motion(9, 30)


def captured(solver, y, psf):
    """A graph of one call, and the tensor that it writes."""
    solver(y, psf)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        return graph, solver(y, psf)


@rows()
@torch.no_grad()
def test_a_graph_replays_on_new_data(row):
    solver, y, psf = row.make(3).cuda(), observed(24)[1].cuda(), G.cuda()
    graph, result = captured(solver, y, psf)
    y.copy_(3 * observed(24, seed=1)[1].T)
    graph.replay()
    close(result, solver(y, psf), 1e-3)


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "camera"])
@torch.no_grad()
def test_a_graph_of_the_colour_network(noise):
    solver, y, psf = td.load("unrolled-colour", noise=noise).cuda(), COLOUR.cuda(), G.cuda()
    graph, result = captured(solver, y, psf)
    y.copy_(td.simulate.gaussian_noise(COLOUR.flip(0), sigma=0.02, seed=0))
    graph.replay()
    close(result, solver(y, psf), 1e-3)


@rows()
@torch.no_grad()
def test_like_runs_are_replayed(row, monkeypatch):
    solver, psf = row.make(3).cuda(), G.cuda()
    images = [(seed + 1) * observed(24, seed=seed)[1].cuda() for seed in range(6)]
    expected = [solver(y, psf) for y in images]
    with replaying():
        found = [solver(y, psf) for y in images[:4]]
        monkeypatch.setattr(driver, "run", None)
        found += [solver(y, psf) for y in images[4:]]
    close(torch.stack(found), torch.stack(expected), 1e-3)


@rows()
def test_gradients_agree_with_the_cpus(row):
    solver, found = row.make(3, learnable=True), []
    for where in ("cpu", "cuda"):
        y, psf = (part.detach().to(where).requires_grad_() for part in (observed(24)[1], G))
        gradients = torch.autograd.grad(solver.to(where)(y, psf).square().sum(), (y, psf))
        found.append(torch.cat([part.flatten().cpu() for part in gradients]))
    close(*found, 0.01)


@rows()
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_changes_nothing(row, dtype):
    solver, y = row.make(3).cuda(), observed(24)[1].cuda()
    expected = solver(y, G)
    with torch.autocast("cuda", dtype):
        close(solver(y, G), expected, 1e-5)


@rows()
@torch.no_grad()
def test_the_defaults_score_as_on_the_cpu(row):
    truth, y = observed(96, sigma=0.01)
    scores = [td.metrics.psnr(row.make().to(where)(y.to(where), G).cpu(), truth) for where in ("cpu", "cuda")]
    assert abs(scores[0] - scores[1]) < 0.05


@pytest.mark.parametrize("psf", [SHAKE, None], ids=["known", "blind"])
def test_a_photograph_scores_as_on_the_cpu(psf):
    y, truth = td.simulate.photograph(COLOUR, SHAKE, seed=0), td.simulate.visible(COLOUR, SHAKE)
    results = [y, *(td.deblur(y, psf, linear=True, device=where) for where in ("cpu", "cuda"))]
    before, expected, found = (td.metrics.aligned_psnr(x.cpu(), truth).mean() for x in results)
    assert found > max(before + 1, expected - 0.3)


def test_really_running_out_of_memory():
    y, settings = observed(160)[1].repeat(16, 16), {"method": "aalr", "iterations": 3, "sigma": 0.003}
    expected = td.deblur(y, G, **settings)
    torch.cuda.empty_cache()
    allowed = torch.cuda.memory_reserved() + 8 * y.nbytes
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    try:
        done = td.restore(y, G, device="cuda", **settings)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert any(note.startswith("Out of memory") for note in done.notes)
    close(torch.as_tensor(done.image.data).cpu(), expected, 0.01)


@pytest.mark.parametrize("precision", ["32", "16-mixed", "bf16-mixed"])
def test_what_is_trained_there_opens_on_the_cpu(precision, tmp_path):
    options = f"--trainer.accelerator gpu --trainer.devices 1 --trainer.precision {precision}".split()
    assert main(["train", "aalr-learned", "-o", str(tmp_path), "--trainer.max_steps", "5", *options]) == 0
    truth, y = observed(48)
    assert td.metrics.psnr(td.load(tmp_path / "best.safetensors")(y, G), truth) > td.metrics.psnr(y, truth)
