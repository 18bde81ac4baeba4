"""Training on pairs, measured PSFs and plain loaders, as a Lightning user would."""

import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader
from torchdeblur.training import ImageData, Restoration
from torchdeblur.training.run import train

import torchdeblur as td
from tests.scenes import G, close, photograph
from torchdeblur.pipeline.pairs import fitted_kernel, matched

pytestmark = pytest.mark.filterwarnings("ignore")
SCENE, STREAK = photograph(128).float(), td.psf.motion(7, 30)


def trainer(**settings):
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    return pl.Trainer(accelerator="cpu", devices=1, **quiet, **settings)


def pair(scene, psf, shift=(3, -2)):
    """A dim, offset and shifted exposure, and the sharp image."""
    blurred = td.simulate.blur(scene, psf, boundary="periodic").roll(shift, (0, 1))
    return 40 * td.simulate.gaussian_noise(blurred, sigma=0.003, seed=0) + 100, scene


def folders(root, psfs):
    for name in ("sharp", "blurred", "psfs"):
        (root / name).mkdir()
    for index, psf in enumerate(psfs):
        for name, image in zip(
            ("blurred", "sharp", "psfs"), (*pair(SCENE.rot90(index), psf), psf), strict=True
        ):
            td.io.write(root / name / f"{index}.npy", image)
    return {name: str(root / name) for name in ("sharp", "blurred", "psfs")}


@pytest.mark.parametrize("known", [True, False])
def test_a_pair_is_brought_to_one_exposure_and_position(known):
    blurred, sharp = matched(*(one[12:-12, 12:-12] for one in pair(SCENE, G)), 2, G if known else None)
    assert sharp.shape == (101, 102)
    assert (td.simulate.visible(blurred, G) - td.simulate.blur(sharp, G)).square().mean().sqrt() < 0.005


def test_images_of_different_scenes_are_no_pair():
    with pytest.raises(td.InputError, match="same scene"):
        matched(torch.rand(128, 128), SCENE, 2, G)


def test_the_kernel_between_a_pair_is_found():
    psf = torch.nn.functional.pad(torch.rand(5, 5), (2,) * 4)
    psf /= psf.sum()
    found = fitted_kernel([(td.simulate.blur(SCENE, psf, boundary="periodic"), SCENE)], 2, 9)
    assert (found - psf).abs().sum() < 0.1


def test_each_pair_gets_the_psf_of_its_name(tmp_path):
    paths = folders(tmp_path, [G, STREAK, G])
    data = ImageData(paths["sharp"], blurred=paths["blurred"], psf=paths["psfs"], crop=64, batch_size=8)
    data.setup()
    batch = data.draw(data.training_files + data.validation_files)
    assert len(batch.psf.flatten(1).amax(1).unique()) == 2
    error = td.simulate.visible(batch.observed, batch.psf) - td.simulate.blur(batch.truth, batch.psf)
    assert error.square().mean().sqrt() < 0.01


def test_a_folder_of_psfs_is_drawn_from(tmp_path):
    paths = folders(tmp_path, [G, STREAK])
    data = ImageData(paths["sharp"], psf=paths["psfs"], crop=48, batch_size=12, noise="none")
    data.setup()
    batch = data.draw(data.training_files)
    assert len(batch.psf.flatten(1).amax(1).unique()) == 2
    close(batch.observed, td.simulate.blur(batch.scene, batch.psf), 1e-4)


def test_pairs_with_no_psf_give_a_layer_that_has_learned_it(tmp_path):
    paths = folders(tmp_path, [STREAK] * 2)
    options = ["--data", paths["sharp"], "--data.blurred", paths["blurred"], "-o", str(tmp_path / "run")]
    quick = [
        "--data.crop",
        "48",
        "--data.kernel_size",
        "[9,11]",
        "--data.validation_batches",
        "1",
        "--trainer.max_steps",
        "2",
    ]
    path = train("pairs", [*options, *quick]).path
    assert isinstance(td.load(path), td.Deconvolution)
    scores = td.evaluate(str(path), paths["sharp"], blurred=paths["blurred"], limit=1).scores
    assert scores[str(path)].gain > 3


def test_a_plain_loader_is_fitted_tested_predicted_and_loaded_again(tmp_path):
    crops = [SCENE[None, start : start + 24, :24] for start in (10, 40, 70, 100)]
    psfs = [G, STREAK] * 2
    samples = [(td.simulate.blur(x, k, boundary="periodic"), x, k) for x, k in zip(crops, psfs, strict=True)]
    loader, task = (
        DataLoader(samples, 2, collate_fn=td.collate),
        Restoration(td.Wiener(3, learnable=True), loss="l1"),
    )
    fitting = trainer(max_steps=2)
    fitting.fit(task, loader, loader)
    fitting.save_checkpoint(tmp_path / "task.ckpt")
    again = Restoration.load_from_checkpoint(tmp_path / "task.ckpt")
    assert again.solver.strength.change.item() == task.solver.strength.change.item() != 0

    images = torch.cat(
        trainer().predict(again, DataLoader([one[::2] for one in samples], 2, collate_fn=td.collate))
    )
    close(
        images[1],
        task.solver(samples[1][0], torch.nn.functional.pad(STREAK, [(len(G) - len(STREAK)) // 2] * 4)),
        1e-3,
    )
    (scores,) = trainer().test(again, loader, verbose=False)
    assert scores["score"] == pytest.approx(-float((images - torch.stack(crops)).abs().mean()), rel=1e-3)


def test_a_runs_last_checkpoint_opens_as_a_task(tmp_path):
    train(
        "aalr-rule",
        f"-o {tmp_path} --trainer.max_steps 2 --data.batches 2 --data.validation_batches 1".split(),
    )
    assert Restoration.load_from_checkpoint(tmp_path / "last.ckpt").solver.exponent.output.any()


@pytest.mark.parametrize(
    ("image", "kernels", "dims"),
    [
        ((3, 20, 20), [(5, 5), (7, 3)], 2),
        ((3, 20, 20), [(3, 5, 5), (3, 7, 3)], 2),
        ((20, 20), [(5, 5), (7, 3)], 2),
        ((1, 40), [(5,), (8,)], 1),
        ((1, 9, 12, 12), [(3, 3, 3), (5, 3, 3)], 3),
        ((9, 12, 12), [(9, 3, 3), (9, 5, 5)], 3),
    ],
)
def test_a_collated_batch_is_restored_as_its_samples_are(image, kernels, dims):
    samples = [(torch.rand(image), torch.rand(kernel)) for kernel in kernels]
    found = td.AALR(2, boundary="periodic")(*td.collate(samples))
    for result, sample in zip(found, samples, strict=True):
        close(result, td.AALR(2, boundary="periodic", spatial_dims=dims)(*sample), 1e-4)


def test_a_network_for_stacks_trains_and_is_saved(tmp_path):
    (tmp_path / "stacks").mkdir()
    for seed in range(2):
        td.io.write(
            tmp_path / "stacks" / f"{seed}.tif",
            td.io.Image(td.simulate.random_patterns(1, (16,) * 3, "blobs", seed=seed)[0, 0], "ZYX"),
        )
    options = (
        f"--data {tmp_path}/stacks -o {tmp_path}/run --data.depth 14 --data.crop 14 --data.kernel_size [5,5]"
    )
    best = train("unrolled-stacks", f"{options} --data.validation_batches 1 --trainer.max_steps 6".split())
    assert best.best > best.first
    assert td.load(best.path)(torch.rand(7, 9, 9), td.psf.gaussian(0.7, spatial_dims=3)).shape == (7, 9, 9)


@pytest.mark.parametrize("photons", [100, 3000])
@torch.no_grad()
def test_the_shipped_exponent_rule_ends_near_the_best_count_in_any_light(photons):
    y, truth = (
        td.simulate.poisson_noise(td.simulate.blur(SCENE, G), photons=photons, seed=0),
        td.simulate.visible(SCENE, G),
    )
    best = max(td.metrics.psnr(td.AALR(count)(y, G), truth) for count in (2, 4, 8, 16, 32, 64))
    assert td.metrics.psnr(td.load("aalr-rule")(y, G), truth) > best - 0.3
