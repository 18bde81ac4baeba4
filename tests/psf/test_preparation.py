import numpy as np
import pytest
import torch
from scipy import special

from tests.psf.fields import moments, spots
from torchdeblur import psf


def prepare(kernel, **options):
    steps = []
    return psf.prepare(kernel, log=steps.append, **options), "; ".join(steps)


@pytest.mark.parametrize(
    "kernel",
    [
        psf.box(9),
        psf.box(2),
        psf.disk(4),
        psf.gaussian(1.5, 8),
        psf.gaussian(10, 15),
        psf.lorentzian(0.6),
        psf.lorentzian(2, 7),
        psf.moffat(3),
        psf.airy(3),
        psf.widefield(1.4, 0.52, 1.515, (0.2, 0.1), (31, 21, 21)),
        torch.tensor([[0, 0, 0, 0, 1], [0, 0, 0, 0, 1], [0, 1, 1, 1, 4.0]]) / 9,
    ],
)
def test_a_clean_psf_is_left_alone(kernel):
    prepared, steps = prepare(kernel)
    assert steps == ""
    torch.testing.assert_close(prepared, kernel)


@pytest.mark.parametrize(("shape", "sigma"), [((41, 48), (1.5, 2.0)), ((31, 40, 40), (3.0, 1.5, 1.5))])
@pytest.mark.parametrize("seed", range(3))
def test_a_raw_bead_is_mended(shape, sigma, seed):
    rng = np.random.default_rng(seed)
    centre = np.array(shape) // 2 + rng.uniform(2, 4, len(shape))
    raw = rng.poisson(spots(shape, [centre], [2e5], sigma)) + rng.normal(100, 3, shape)
    raw.flat[:3] = -5
    prepared, steps = prepare(raw)
    found, widths = moments(prepared)
    np.testing.assert_allclose(found, 0, atol=0.05)
    np.testing.assert_allclose(widths, sigma, rtol=0.03)
    assert prepared.min() >= 0
    assert prepared.sum() == pytest.approx(1)
    assert all(word in steps for word in ("offset of", "centred", "cropped"))


def test_an_offset_without_noise_is_removed():
    clean = psf.gaussian(2, 21, dtype=torch.float64)
    torch.testing.assert_close(prepare(5000 * clean + 100, size=21)[0], clean, atol=2e-5, rtol=0)


@pytest.mark.parametrize("factor", [4, 3.957, 2, 0.5])
@pytest.mark.parametrize("size", [80, 81])
def test_resampling_gives_the_light_in_each_image_pixel(factor, size):
    fine = spots((size, size), [[(size - 1) / 2] * 2], [1], 6.0)
    prepared, steps = prepare(fine, oversampling=factor, size=9)
    # The fine pixels are squares of even brightness to second order, which narrows what they stand for.
    line = np.diff(special.ndtr((np.arange(10) - 4.5) * factor / np.sqrt(36 - 1 / 12)))
    np.testing.assert_allclose(prepared, np.outer(line, line) / line.sum() ** 2, atol=3e-5)
    assert "resampled" in steps


def test_each_psf_of_a_stack_is_prepared_by_itself():
    pair = np.stack([spots((31, 31), [[12, 17]], [900], 1) + 7, spots((31, 31), [[15, 15]], [1], 2)])
    prepared, _ = prepare(pair, spatial_dims=2)
    for kernel, sigma in zip(prepared, (1, 2), strict=True):
        np.testing.assert_allclose(moments(kernel), [[0, 0], [sigma] * 2], atol=0.01)


@pytest.mark.parametrize(
    "kernel", [np.zeros((9, 9)), -np.ones((9, 9)), np.full((3, 3), np.nan), np.ones((0, 3))]
)
def test_an_unusable_psf_is_named(kernel):
    with pytest.raises(ValueError, match="PSF"):
        psf.prepare(kernel)


def test_the_light_sheet_bead(data):
    import tifffile

    prepared, steps = prepare(tifffile.imread(data / "micro_samples/lightsheet_bead_psf.tif"))
    assert np.unravel_index(int(prepared.argmax()), prepared.shape) == tuple(n // 2 for n in prepared.shape)
    assert prepared.numel() < 61 * 128 * 128 / 8
    assert "offset of 14" in steps
