import numpy as np
import pytest
import torch
from scipy import integrate, special

import torchdeblur as td
from tests.scenes import close
from torchdeblur import psf
from torchdeblur.psf import zernike

OIL = (1.4, 0.52, 1.515)


@pytest.mark.parametrize(("na", "index"), [(0.3, 1.0), (0.8, 1.0), (1.2, 1.515)])
def test_widths_are_the_textbook_ones(na, index):
    across, deep = 0.51 * 0.52 / na, 0.88 * 0.52 / (index - np.sqrt(index**2 - na**2))
    kernel = psf.widefield(na, 0.52, index, (deep / 8, across / 8, across / 6), 31)
    np.testing.assert_allclose(psf.fwhm(kernel), [8, 8, 6], rtol=0.04)


@pytest.mark.parametrize("pixel", [0.5, 3.0])
def test_the_focal_plane_is_the_airy_pattern(pixel):
    plane = psf.widefield(0.1, 0.5, 1.0, (1, pixel), (1, 31, 31))[0]
    close(plane, psf.airy(0.6098 * 0.5 / 0.1 / pixel, 31), 2e-3)


def test_a_narrow_airy_pattern_is_integrated_over_its_pixels():
    def pixel(x):
        def value(a, b):
            v = 3.8317 / 1.2 * np.hypot(a, b) + 1e-9
            return (special.j1(v) / v) ** 2

        return integrate.dblquad(value, x - 0.5, x + 0.5, -0.5, 0.5)[0]

    row = psf.airy(1.2, 9)[4, 4:7]
    np.testing.assert_allclose(row / row[0], np.array([pixel(x) for x in range(3)]) / pixel(0), rtol=2e-3)


@pytest.mark.parametrize("pixel", [0.08, 0.3])
def test_every_plane_holds_the_same_light(pixel):
    light = psf.widefield(1.2, 0.52, 1.33, (0.3, pixel)).sum((1, 2))
    np.testing.assert_allclose(light, light.mean(), rtol=0.04)


@pytest.mark.parametrize("model", ["scalar", "vectorial"])
@pytest.mark.parametrize(
    ("na", "index", "sample", "depth"), [(1.4, 1.515, 1.515, 0), (1.4, 1.515, 1.38, 10), (0.8, 1.0, 1.33, 20)]
)
def test_widefield_against_psfmodels(model, na, index, sample, depth):
    reference = getattr(pytest.importorskip("psfmodels"), f"{model}_psf")
    lens = {
        "dxy": 0.05,
        "pz": depth,
        "wvl": 0.52,
        "params": {"NA": na, "ni": index, "ni0": index, "ns": sample},
    }
    planes = depth + np.arange(-300, 300) / 100
    focus = planes[reference(planes, nx=3, **lens)[:, 1, 1].argmax()]
    expected = reference(focus + 0.15 * np.arange(-15, 16), nx=31, **lens)
    found = psf.widefield(
        na, 0.52, index, (0.15, 0.05), 31, sample_index=sample, depth=depth, vectorial=model == "vectorial"
    )
    np.testing.assert_allclose(psf.fwhm(found), psf.fwhm(expected), rtol=0.015)
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.998


@pytest.mark.parametrize("pinhole", [0.3, 1, 2])
def test_confocal_against_psfmodels(pinhole):
    expected = pytest.importorskip("psfmodels").confocal_psf(
        21, nx=41, dxy=0.03, dz=0.08, NA=1.4, ex_wvl=0.488, em_wvl=0.52, ns=1.515, pinhole_au=pinhole
    )
    found = psf.confocal(1.4, 0.488, 0.52, 1.515, (0.08, 0.03), (21, 41, 41), pinhole=pinhole, vectorial=True)
    np.testing.assert_allclose(psf.fwhm(found), psf.fwhm(expected), rtol=0.015)


def test_a_light_sheet_lights_each_plane_by_its_profile():
    light = psf.light_sheet(0.5, 0.52, 1.33, (0.5, 0.2), (9, 81, 81), thickness=2.0).sum((1, 2))
    np.testing.assert_allclose(light[4::2] / light[4], [1, 0.5, 1 / 16], rtol=0.01)


def test_zernike_terms_are_nolls():
    r, t = np.random.default_rng(0).random((2, 9))
    expected = {
        3: 2 * r * np.sin(t),
        6: 6**0.5 * r**2 * np.cos(2 * t),
        7: 8**0.5 * (3 * r**3 - 2 * r) * np.sin(t),
        10: 8**0.5 * r**3 * np.cos(3 * t),
        11: 5**0.5 * (6 * r**4 - 6 * r**2 + 1),
        15: 10**0.5 * r**4 * np.sin(4 * t),
    }
    for index, values in expected.items():
        np.testing.assert_allclose(zernike.polynomial(index, r, t), values)


@pytest.mark.parametrize("seed", range(3))
def test_aberrations_against_a_sum_over_a_square_pupil(seed):
    terms = np.r_[0, 0.3 * np.random.default_rng(seed).standard_normal(11)]
    rays, x = (np.arange(200) + 0.5) / 100 - 1, 0.02 * np.arange(-30, 31)
    radius, angle = np.hypot(rays[:, None], rays), np.arctan2(rays[:, None], rays)
    phase = sum(size * zernike.polynomial(index, radius, angle) for index, size in enumerate(terms, 1))
    axial, waves = np.sqrt(1 - (0.6 * radius) ** 2), np.exp(4j * np.pi * 0.6 * np.outer(x, rays))
    fields = [(radius < 1) * np.exp(1j * (phase - 4 * np.pi * z * axial)) for z in (-1, 0, 1)]
    expected = torch.tensor(np.abs([waves @ field @ waves.T for field in fields]) ** 2).float()
    close(
        psf.widefield(0.6, 0.5, 1.0, (1, 0.02), (3, 61, 61), zernike=terms), expected / expected.sum(), 0.01
    )


@pytest.mark.parametrize(
    "name", ["na", "wavelength", "excitation", "pinhole", "sample_index", "depth", "zernike"]
)
def test_gradients_against_differences(name):
    values = {"na": 1.2, "excitation": 0.49, "wavelength": 0.53, "refractive_index": 1.515, "pinhole": 1.1}
    values |= {"sample_index": 1.38, "depth": 4.0, "zernike": [0, 0, 0, 0, 0.2]}
    start, weights = torch.tensor(values[name]).double(), torch.arange(245.0).reshape(5, 7, 7)

    def score(factor):
        kernel = psf.confocal(**values | {name: start * factor}, voxel_size=(0.2, 0.1), size=(5, 7, 7))
        return (kernel.square() * weights).sum()

    one = torch.ones(()).double().requires_grad_()
    (slope,) = torch.autograd.grad(score(one), one)
    assert float(slope) == pytest.approx(float(score(1.002) - score(0.998)) / 0.004, rel=0.05)


def test_a_batch_is_its_members(device):
    na, terms = torch.tensor([[1.2], [1.4]]), 0.2 * torch.rand(3, 5)
    batch = psf.widefield(na.to(device), 0.52, 1.515, (0.2, 0.1), 7, zernike=terms.to(device))
    assert batch.shape == (2, 3, 7, 7, 7)
    close(batch[1, 2].cpu(), psf.widefield(*OIL, (0.2, 0.1), 7, zernike=terms[2].tolist()), 1e-4)


def test_a_model_learns_only_what_it_is_told_to_and_is_saved(tmp_path):
    lens = {"na": 1.4, "wavelength": 0.52, "refractive_index": 1.515, "voxel_size": (0.2, 0.1)}
    model = td.PSFModel("widefield", 9, learn=["zernike"], zernike={5: 0.0}, **lens)
    target, optimiser = (
        psf.widefield(**lens, size=9, zernike={5: 0.3}),
        torch.optim.Adam(model.parameters(), 0.03),
    )
    for _ in range(40):
        optimiser.zero_grad()
        (1e3 * (model() - target)).square().sum().backward()
        optimiser.step()
    assert list(model.values()) == ["zernike"]
    assert model.values()["zernike"][4].item() == pytest.approx(0.3, abs=0.05)
    td.save(model, tmp_path / "lens.safetensors")
    close(td.load(tmp_path / "lens.safetensors")(), model(), 1e-6)


def test_four_terms_are_found_from_a_noisy_bead():
    terms = {5: 0.35, 6: -0.2, 8: 0.25, 11: -0.3}
    bead = psf.widefield(*OIL, (0.25, 0.1), (15, 25, 25), zernike=terms)[1:, :-3].numpy()
    counts = np.random.default_rng(0).poisson(100 + 1000 * bead / bead.max())
    found = psf.fit_pupil(counts, *OIL, (0.25, 0.1), terms=terms)
    assert found.zernike == pytest.approx(terms, abs=0.05)
    assert found.misfit < 0.02


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"refractive_index": 1.0}, "below the refractive index"),
        ({"wavelength": 520}, "same unit"),
        ({"depth": -1}, "depth"),
        ({"sample_index": 138}, "indices"),
        ({"zernike": {11: 300}}, "zernike.*unit"),
        ({"na": torch.ones(2), "depth": torch.ones(3)}, "broadcast"),
    ],
)
def test_impossible_optics_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        psf.widefield(
            **{"na": 1.4, "wavelength": 0.52, "refractive_index": 1.515} | changes, voxel_size=(0.2, 0.1)
        )
