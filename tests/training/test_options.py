"""Fine-tuning, losses, colour and stacks, and what a run says."""

import os
import pickle
import signal
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torchdeblur.training import ImageData, Restoration
from torchdeblur.training.run import train

import torchdeblur as td
from tests.scenes import G, observed, photograph
from torchdeblur.cli import main

SMALL = ["--data.crop", "40", "--data.batch_size", "2", "--data.validation_batches", "1"]
SMALL += ["--trainer.accelerator", "cpu", "--trainer.max_steps", "2"]


def run(name, folder, *options):
    return train(name, ["-o", str(folder / "run"), *SMALL, *map(str, options)])


def said(capsys, name, folder, *options):
    status = main(["train", name, "-o", str(folder / "run"), *SMALL, *map(str, options)])
    return status, "".join(capsys.readouterr()).splitlines()[-1]


def test_from_starts_at_the_checkpoint_and_takes_the_solvers_options(tmp_path):
    best = run(
        "unrolled",
        tmp_path,
        "--from",
        "unrolled",
        "--model.solver.iterations",
        3,
        "--model.network_rate",
        1e-9,
    )
    found, shipped = td.load(best.path), td.load("unrolled")
    assert found.iterations == 3
    torch.testing.assert_close(found.denoiser.state_dict(), shipped.denoiser.state_dict(), atol=1e-5, rtol=0)
    assert "denoiser_share: 0.0" in (tmp_path / "run" / "config.yaml").read_text()
    with pytest.raises(ValueError, match="other settings"):
        run(
            "unrolled",
            tmp_path,
            "--from",
            "boa-learned",
            "--model.solver.iterations",
            3,
            "--model.network_rate",
            1e-9,
        )


@pytest.mark.filterwarnings("ignore::torchdeblur.DeblurWarning")
@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("boa-learned", lambda: td.TotalVariation(3)),
        ("aalr-learned", lambda: td.BlindRichardsonLucy(3, learnable=True)),
        ("qml", lambda: td.load("qml-text")),
    ],
)
def test_from_takes_any_checkpoint(name, module, tmp_path):
    td.save(module(), tmp_path / "start.safetensors")
    found = td.load(run(name, tmp_path, "--from", tmp_path / "start.safetensors", "--data.crop", 64).path)
    assert type(found) is type(module()) and list(found.parameters())


def test_a_sparsifier_is_fine_tuned_and_judged_on_rounded_frames(tmp_path, capsys):
    status, line = said(capsys, "sparsifier", tmp_path, "--data.crop", 126, "--model.learning_rate", 1e-9)
    assert status == 0 and "did not improve on its starting point" in line
    assert td.load(tmp_path / "run" / "best.safetensors").smoothing > 0
    best = run(
        "sparsifier",
        tmp_path / "other",
        "--from",
        "sparsifier-text",
        "--data.crop",
        126,
        "--model.learning_rate",
        1e-9,
    )
    torch.testing.assert_close(td.load(best.path).kernel, td.load("sparsifier-text").kernel)


def test_frames_are_rounded_as_each_file_is(tmp_path):
    for kind, scale in ((np.uint8, 255), (np.uint16, 1000), (np.float32, 1)):
        (folder := tmp_path / str(scale)).mkdir()
        for name in "ab":
            td.io.write(
                folder / f"{name}.tif", (scale * photograph() / photograph().max()).numpy().astype(kind)
            )
        data = ImageData(str(folder), noise="none", round_like_files=True, crop=48)
        data.setup()
        levels = max(scale, 255) * next(iter(data.val_dataloader())).observed
        assert ((levels - levels.round()).abs().max() < 1e-3) == (scale > 1)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [("l1", 0.1), ("mse", 0.01), ("psnr", -20), (torch.nn.HuberLoss(delta=0.05), 0.00375)],
)
def test_the_loss_is_a_setting(loss, expected, monkeypatch):
    monkeypatch.setattr(Restoration, "forward", lambda self, observed, psf: observed)
    batch = SimpleNamespace(observed=torch.full((2, 1, 8, 8), 0.1), truth=torch.zeros(2, 1, 8, 8), psf=None)
    assert Restoration(td.Wiener(), loss=loss).loss(batch) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("loss", ["ssim", "torch.nn.SmoothL1Loss"])
def test_a_loss_by_option_with_its_curves(loss, tmp_path):
    best = run("boa-learned", tmp_path, "--model.loss", loss, "--data.sigma", 0.01)
    assert -1 < best.first < 0
    assert td.io.read(tmp_path / "run" / "curves.png").data.std() > 0
    pytest.importorskip("tensorboard")
    assert list((tmp_path / "run" / "tensorboard").rglob("events.*"))


def test_colour_images_and_stacks(tmp_path):
    for kind in ("colour", "stacks"):
        (tmp_path / kind).mkdir()
    for i in range(2):
        planes = (255 * torch.stack([photograph(48 + i).roll(z, 0) for z in range(16)])).to(torch.uint8)
        td.io.write(tmp_path / "colour" / f"{i}.png", planes[:3].movedim(0, -1))
        td.io.write(tmp_path / "stacks" / f"{i}.tif", planes)
    for kind, option, shape in (
        ("colour", {"colour": True}, (3, 36, 36)),
        ("stacks", {"depth": 14}, (1, 10, 36, 36)),
    ):
        data = ImageData(str(tmp_path / kind), crop=40, kernel_size=(5, 5), **option)
        data.setup()
        batch = next(iter(data.train_dataloader()))
        assert batch.observed.shape[1:] == batch.truth.shape[1:] == shape
        ((name, value),) = option.items()
        options = ["--data", tmp_path / kind, f"--data.{name}", value, "--data.kernel_size", "[5, 5]"]
        assert run("aalr-learned", tmp_path / f"{kind}-run", *options).best > 15
    with pytest.raises(ValueError, match="no stack"):
        ImageData(str(tmp_path / "colour"), depth=14, crop=40, kernel_size=(5, 5)).setup()


def test_a_spawned_worker_can_be_given_the_batches():
    data = ImageData(crop=40)
    data.trainer = pl.Trainer(logger=False, enable_checkpointing=False)
    data.trainer.unpicklable = lambda: None
    data.setup()
    batches = data.train_dataloader().dataset
    assert torch.equal(pickle.loads(pickle.dumps(batches))[3].observed, batches[3].observed)


@pytest.mark.filterwarnings("ignore:.*precision")
def test_mixed_precision_runs(tmp_path):
    best = run("boa-learned", tmp_path, "--trainer.precision", "16-mixed")
    assert td.load(best.path)(observed(24)[1], G).isfinite().all()


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("aamape-rule", ["--model.solver.iterations", 2], "at least 3 iterations"),
        ("aalr-rule", ["--data.sigma", 0.1], "add --data.noise gaussian"),
        ("self-supervised", [], "--data.psf"),
        ("qml", ["--from", "aalr-rule"], "trains a QML"),
    ],
)
def test_what_cannot_run_gets_one_line(name, options, words, tmp_path, capsys):
    status, line = said(capsys, name, tmp_path, *options)
    assert status == 2 and words in line


@pytest.mark.parametrize(
    ("text", "words"), [("", "is empty"), ("- 1", "of settings"), ("a: [", "not valid YAML")]
)
def test_a_bad_config_gets_one_line(text, words, tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text(text)
    status, line = said(capsys, str(tmp_path / "mine.yaml"), tmp_path)
    assert status == 2 and words in line


def test_an_interrupt_gives_status_130(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Restoration, "loss", lambda *_: os.kill(os.getpid(), signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert said(capsys, "boa-learned", tmp_path)[0] == 130
    finally:
        signal.signal(signal.SIGINT, before)
