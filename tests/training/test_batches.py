"""Batches that are made many at a time, on the trainer's device."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import signal
from torchdeblur.training import ImageData
from torchdeblur.training.examples import CameraPictures, Example, Pictures

import torchdeblur as td
from tests.scenes import photograph


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, grey = tmp_path_factory.mktemp("pictures"), (255 * photograph(80).clamp(0, 1)).byte()
    for name in ("a", "b", "kept_c"):
        td.io.write(folder / f"{name}.png", torch.stack([grey, grey.flip(0), grey.flip(1)], -1))
    td.io.write(folder / "grey.png", grey)
    return str(folder)


def loader(data, device="cpu", rank=0, processes=1, epoch=0):
    strategy = SimpleNamespace(root_device=torch.device(device))
    data.trainer = SimpleNamespace(
        world_size=processes, global_rank=rank, current_epoch=epoch, strategy=strategy
    )
    data.setup()
    return data.train_dataloader()


def test_every_frame_is_scipys_convolution_whatever_its_kernels_size(device):
    batches = list(loader(ImageData(crop=32, kernel_size=(5, 17), batch_size=2, batches=8), device))
    assert len({batch.psf.shape for batch in batches}) > 2
    for batch in batches:
        assert {part.device.type for part in batch} == {device.type}
        observed, truth, psf, scene, noise = (part[1, 0].cpu().numpy() for part in batch)
        np.testing.assert_allclose(observed - noise, signal.convolve(scene, psf, "valid"), atol=1e-5)
        margin = len(psf) // 2
        np.testing.assert_array_equal(truth, scene[margin:-margin, margin:-margin])
        assert 0.002 < noise.std() < 0.06


def test_grey_colour_and_camera_batches_are_mixed(folder, device):
    varied = {"zoom": 0.5, "favour_detail": True, "jitter": True, "generated_fraction": 0.3}
    mixed = {"colour": True, "grey_fraction": 0.25, "camera_share": 0.6, "photons": 30000.0}
    data = ImageData(folder, crop=32, kernel_size=(5, 9), batches=32, **mixed, **varied)
    batches = list(loader(data, device))
    assert len(data.training_files + data.validation_files) == 4
    assert sum(batch.observed.shape[1] == 1 for batch in batches) == 8
    assert {type(batch) for batch in batches} == {Example, Pictures, CameraPictures}
    for batch in batches:
        observed, truth = batch.observed.cpu(), batch.truth.cpu()
        assert observed.shape == truth.shape and (observed - truth).abs().mean() < 0.15
        assert ((255 * observed - (255 * observed).round()).abs().max() < 1e-3) == isinstance(batch, Pictures)


def test_a_batch_depends_on_its_number_alone_and_processes_share_none(device):
    def frames(**where):
        data = ImageData(crop=24, kernel_size=(5, 5), batch_size=1, batches=20)
        return [batch.observed.cpu().numpy().tobytes() for batch in loader(data, device, **where)]

    state = torch.get_rng_state()
    second_epoch, second_process = frames(epoch=1), frames(rank=1, processes=2)
    assert second_epoch == second_process
    assert len({*frames(processes=2), *second_process, *frames(processes=2, epoch=1)}) == 60
    torch.set_rng_state(state)
    data = ImageData(crop=24, kernel_size=(5, 5), batch_size=1, batches=20)
    assert loader(data, device).dataset[39].observed.cpu().numpy().tobytes() == second_epoch[-1]
    assert torch.equal(torch.get_rng_state(), state)


def test_detail_is_favoured(tmp_path):
    image = torch.cat([torch.full((200, 200), 0.5), torch.rand(200, 200)])
    for name in "ab":
        td.io.write(tmp_path / f"{name}.npy", image)
    for favour, least, most in ((False, 0.35, 0.6), (True, 0, 0.08)):
        data = ImageData(
            str(tmp_path), crop=16, kernel_size=(5, 5), batch_size=200, batches=1, favour_detail=favour
        )
        assert least <= (next(iter(loader(data))).scene.std((1, 2, 3)) == 0).float().mean() <= most


def test_files_are_held_out_by_name(folder):
    data = ImageData(folder, crop=32, validation_pattern="kept_*")
    data.setup()
    assert [file.name for file in data.validation_files] == ["kept_c.png"]
    assert [file.name for file in data.training_files] == ["a.png", "b.png", "grey.png"]
    for pattern in ("*", "none*"):
        with pytest.raises(ValueError, match="must match some"):
            ImageData(folder, crop=32, validation_pattern=pattern).setup()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"grey_fraction": 0.2}, "needs colour"),
        ({"generated_fraction": 2.0}, "at most 1"),
        ({"zoom": 0.5, "depth": 20}, "zoom needs sharp 2-D"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        ImageData(**settings)


def test_files_stay_on_the_device_while_they_fit(monkeypatch):
    simulated = pytest.importorskip("benchmarks.simulated")
    uploads, frames = [], []
    for free in (0, 2**30):
        monkeypatch.setattr("torchdeblur.training.scenes.free_memory", lambda _, free=free: free)
        with simulated.Simulation() as log:
            batches = loader(ImageData(crop=24, kernel_size=(5, 5)), simulated.DEVICE).dataset
            batches[0]
            log.clear()
            frames.append(batches[16].observed.cpu())
            uploads.append(log.uploads.total())
    assert uploads[0] > 64 and uploads[1] < 10
    assert torch.equal(*frames)
