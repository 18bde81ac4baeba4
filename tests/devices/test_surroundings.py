"""What surrounds the solvers gives the CPU's results on every device."""

import numpy as np
import pytest
import torch
from torchdeblur.training import ImageData, QMLFit, Restoration, SelfSupervised, SparsifierFit

import torchdeblur as td
from benchmarks import operations
from benchmarks.simulated import DEVICE, Simulation
from tests.contract.rows import rows
from tests.scenes import G, close, observed, photograph
from torchdeblur.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")

DOUBLE = G.double().numpy()


def flawed():
    y = observed(64, sigma=0.01)[1]
    y[:8], y[30, 30], y[:, 50] = 0, 5, 0
    return y


CALLS = {
    "flawed": lambda: (flawed(), DOUBLE, {"method": "tv", "iterations": 3}),
    "chosen": lambda: (observed(40)[1], "gaussian:1.5", {"iterations": 3}),
    "stopping": lambda: (observed(32, sigma=0.03)[1], G, {"method": "rl", "sigma": 0.03}),
    "array": lambda: (
        observed(32)[1].double().numpy(),
        DOUBLE,
        {"method": "aalr", "iterations": 3, "mask": np.ones((32, 32))},
    ),
    "sensor": lambda: (
        (999 * observed(40)[1] + 50).numpy().astype(np.uint16),
        "gaussian:1.5",
        {
            "method": "aalr",
            "iterations": 3,
            "background": "auto",
            "read_noise": 2,
            "gain": 1,
            "saturation": 900,
        },
    ),
    "colour": lambda: (
        (255 * photograph(32)).to(torch.uint8)[..., None].expand(-1, -1, 4).numpy(),
        "disk:2",
        {"method": "wiener", "linear": True},
    ),
    "volume": lambda: (
        torch.rand(10, 18, 18),
        "gaussian:1,1,1",
        {"iterations": 2, "variance": torch.rand(10, 18, 18) + 1},
    ),
    "tiles": lambda: (observed(64)[1].numpy(), DOUBLE, {"method": "wiener", "iterations": 3, "tile": 32}),
    "blind": lambda: (observed(48)[1], None, {"method": "qml-photographs", "family": "lorentzian"}),
}


@pytest.mark.parametrize("name", CALLS)
def test_restore(name, device):
    y, psf, keywords = CALLS[name]()
    expected, found = (td.restore(y, psf, device=where, **keywords) for where in ("cpu", device))
    close(*(torch.as_tensor(done.image.data).float() for done in (found, expected)), 2e-3)
    assert len(found.notes) == len(expected.notes)


def test_a_tensor_stays_on_its_device(device):
    y = flawed()
    x = td.deblur(y.to(device), G.to(device), method="wiener", mask=(y > -1).to(device))
    assert x.device.type == device.type
    close(x.cpu(), td.deblur(y, G, method="wiener"), 2e-3)


@pytest.mark.parametrize("moved", [False, True])
def test_tiles(moved, device):
    y, solver = observed(64)[1], td.AALR(3)
    found = td.tiled(solver, y.to(device), DOUBLE, 32) if moved else td.tiled(solver, y, G, 32, device=device)
    close(found.cpu(), solver(y, G), 5e-3)


def test_the_command(device, tmp_path):
    td.io.write(tmp_path / "y.tif", observed(48)[1])
    words = ["deblur", tmp_path / "y.tif", "--psf", "gaussian:1.5", "--method", "wiener", "--device", device]
    assert main([*map(str, words), "-o", str(tmp_path / "x.tif"), "--report", str(tmp_path / "x.png")]) == 0
    expected = td.deblur(observed(48)[1], "gaussian:1.5", method="wiener")
    close(torch.as_tensor(td.io.read(tmp_path / "x.tif").data), expected, 2e-3)


def test_a_layer_that_was_given_float64(device):
    layer, y = td.Deconvolution(td.Wiener(2), DOUBLE, learn_psf=True), observed(24)[1]
    expected = layer(y)
    layer.to(device)(y.to(device)).square().sum().backward()
    close(layer(y.to(device)).cpu(), expected, 2e-3)
    assert layer.amplitude.grad.any()


@pytest.mark.parametrize("name", ["psnr", "snr", "ssim", "aligned_psnr", "psir", "sir"])
def test_metrics_take_a_truth_in_float64(name, device):
    truth, y = observed(48)
    metric = getattr(td.metrics, name)
    close(metric(y.to(device), truth.double().numpy()).cpu().float(), metric(y, truth), 1e-3)


def test_the_simulated_camera(device):
    def camera(scene):
        counts = td.simulate.poisson_noise(td.simulate.blur(scene, DOUBLE), photons=1e6, seed=0)
        return td.simulate.gaussian_noise(counts, sigma=0.01, seed=0).cpu()

    close(camera(photograph(24).to(device)), camera(photograph(24)), 0.01)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Restoration(td.AALR(3, learnable=True), loss="ssim"),
        lambda: SelfSupervised(td.Wiener(2, learnable=True)),
        QMLFit,
        SparsifierFit,
    ],
)
def test_a_training_step(make, device):
    import pytorch_lightning as pl

    data, gradients = ImageData(crop=48, kernel_size=(5, 5), batch_size=2), []
    data.setup()
    batch = data.train_dataloader().dataset[0]
    for where in ("cpu", device):
        task = make().to(where)
        task.trainer = pl.Trainer(accelerator="cpu", logger=False, enable_checkpointing=False)
        task.loss(batch._make(part.to(where) for part in batch)).backward()
        gradients.append(
            torch.cat([one.grad.flatten().cpu() for one in task.parameters() if one.grad is not None])
        )
    close(*gradients, 0.02)


@rows()
@torch.no_grad()
def test_a_whole_call_can_run_with_no_read_and_no_upload(row):
    y = observed(24)[1]
    y[5, 5] = torch.nan
    expected = row.make(3)(y, G, sigma=0.01, background=0.01)
    with Simulation() as log, td.no_host_reads():
        solver, y, psf = row.make(3).to(DEVICE), y.to(DEVICE), G.to(DEVICE)
        for _ in range(2):  # The first call uploads the constants.
            log.clear()
            found = solver(y, psf, sigma=0.01, background=0.01)
        assert not log.reads and not log.uploads
        close(found.cpu(), expected, 2e-3)


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "camera"])
@torch.no_grad()
def test_the_colour_network_can_run_with_no_read_and_no_upload(noise):
    with Simulation() as log, td.no_host_reads():
        solver = td.load("unrolled-colour", noise=noise, iterations=2).to(DEVICE)
        y, psf = torch.rand(3, 24, 24).to(DEVICE), G.to(DEVICE)
        for _ in range(2):  # The first call uploads the constants.
            log.clear()
            solver(y, psf)
        assert not log.reads and not log.uploads


@rows()
def test_a_step_neither_reads_nor_uploads(row):
    assert operations.each_step(row.make, observed(24)[1], G)[1:] == [0, 0]


@pytest.mark.parametrize(
    "name", [name for name in operations.SOLVERS if "QML" in name.upper() or "Blind" in name]
)
def test_a_blind_step_neither_reads_nor_uploads(name):
    assert operations.each_step(operations.SOLVERS[name], torch.rand(2, 32, 32))[1:] == [0, 0]


def test_the_simulation_refuses_what_the_devices_do():
    with Simulation("mps") as log:
        there = torch.ones(3).to(DEVICE)
        with pytest.raises(RuntimeError, match="two devices"):
            there + torch.ones(3)
        with pytest.raises(TypeError, match="float64"):
            there.double()
        assert float((there + there).sum()) == 6
    assert log.totals()[1:] == (1, 1)
