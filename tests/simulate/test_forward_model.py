"""`td.simulate` and `td.transforms` inside a network."""

import PIL.Image
import pytest
import torch
from scipy import ndimage, stats
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchdeblur as td
from tests.scenes import SKEWED, close, photograph


@pytest.mark.parametrize(("loss", "mean"), [(lambda n: (n - 3) ** 2, 0.5), (lambda n: (n + 1) ** 0.5, 20.0)])
def test_the_gradient_through_photon_noise_is_that_of_the_mean_loss(loss, mean):
    counts = torch.arange(200.0).double()
    ends = [(torch.tensor(stats.poisson.pmf(counts, mean + h)) * loss(counts)).sum() for h in (-1e-4, 1e-4)]
    level = torch.tensor(mean, dtype=torch.float64, requires_grad=True)
    loss(4 * td.simulate.poisson_noise(level.expand(500, 500) / 4, photons=4, seed=0)).mean().backward()
    assert float(level.grad) == pytest.approx(float(ends[1] - ends[0]) / 2e-4, rel=0.02)


def test_a_dark_pixel_has_a_finite_gradient_and_counts_stay_whole():
    image = torch.tensor([[0.0, 0.3, 7.0]], requires_grad=True)
    counts = td.simulate.poisson_noise(image, photons=1, seed=0)
    counts.sum().backward()
    assert image.grad.isfinite().all() and torch.equal(counts, counts.round())


def test_each_sample_has_its_own_level_and_it_gets_a_gradient():
    image, levels = torch.ones(2, 3, 90, 90), torch.tensor([0.1, 0.2], requires_grad=True)
    for noisy in (
        td.simulate.gaussian_noise(image, sigma=levels),
        td.simulate.poisson_noise(image, photons=levels**-2),
    ):
        variance = (noisy - 1).square().mean((1, 2, 3))
        close(variance, levels**2, 0.03)
        close(torch.autograd.grad(variance.sum(), levels)[0], 2 * levels, 0.03)
    with pytest.raises(ValueError, match="photons must be above 0"):
        td.simulate.poisson_noise(image, photons=torch.tensor([1.0, 0]))


@pytest.mark.parametrize("psf", [SKEWED, SKEWED[:4, 1:]])
def test_blur_is_scipys_with_mirrored_borders(psf):
    image = photograph(20)
    expected = ndimage.convolve(image.numpy(), (psf / psf.sum()).numpy(), mode="reflect")
    close(td.transforms.Blur(psf)(image[None])[0], torch.from_numpy(expected), 1e-5)


def test_transforms_change_images_of_any_type_and_leave_the_rest():
    blur = td.transforms.Blur([td.psf.gaussian(1), td.psf.disk(2)])
    camera = v2.Compose([blur, td.transforms.PoissonNoise((500, 5000)), td.transforms.GaussianNoise()])
    pixels = (255 * photograph(32)).to(torch.uint8).expand(3, -1, -1)
    mask = tv_tensors.Mask(pixels[0] > 100)
    sample = camera({"image": tv_tensors.Image(pixels), "mask": mask, "label": 3})
    assert sample["mask"] is mask and sample["label"] == 3
    assert isinstance(sample["image"], tv_tensors.Image) and sample["image"].dtype == torch.uint8
    assert 1 < (sample["image"].float() - pixels).abs().mean() < 20
    assert camera(PIL.Image.fromarray(pixels[0].numpy())).size == (32, 32)


def test_a_batch_draws_a_level_for_each_image_and_a_psf_module_is_trained():
    spread = td.transforms.GaussianNoise((0.01, 1))(torch.zeros(16, 3, 40, 40)).std((2, 3))
    assert spread.max() > 5 * spread.min()
    close(spread[:, 0], spread[:, 1], 0.1)
    blur = td.transforms.Blur(td.PSFModel("gaussian", sigma=1.0))
    blur(photograph(24)[None]).var().backward()
    assert next(blur.parameters()).grad < 0


@pytest.mark.parametrize("mode", ["P", "CMYK", "RGBA", "LA"])
def test_a_picture_keeps_its_colours_and_its_alpha(mode):
    picture = (
        PIL.Image.fromarray(torch.randint(255, (8, 8, 4), dtype=torch.uint8).numpy())
        .convert("RGB")
        .convert(mode)
    )
    same = td.transforms.Blur(torch.ones(1, 1))(picture)
    assert same.convert("RGBA").tobytes() == picture.convert("RGBA").tobytes()
    assert td.transforms.GaussianNoise(0.1)(picture).convert("RGBA").getchannel("A").getextrema() == (
        255,
        255,
    )
