"""Inputs that break other deconvolution tools."""

import pytest
import torch

import torchdeblur as td
from benchmarks.cases import star_field
from tests.contract.rows import rows
from tests.scenes import SKEWED, G, close, observed, photograph

pytestmark = pytest.mark.filterwarnings("ignore:.*reached its cap")


def apertures(image, places, radius=7):
    return torch.stack([image[i - radius : i + radius + 1, j - radius : j + radius + 1] for i, j in places])


@rows()
@pytest.mark.parametrize("iterations", [10, "auto"])
def test_a_constant_stays_constant(row, iterations):
    close(row.make(iterations)(torch.full((40, 44), 0.5), G), torch.full((40, 44), 0.5), 2e-3)


@rows()
def test_the_rim_of_a_crop_improves_too(row):
    truth, y = observed(80, sigma=row.noise)
    rim = torch.ones(80, 80, dtype=torch.bool)
    rim[16:-16, 16:-16] = False
    assert (row.make(row.steps)(y, G) - truth)[rim].norm() < 0.9 * (y - truth)[rim].norm()


@rows()
@pytest.mark.parametrize("automatic", [False, True])
def test_zeros_stay_zero(row, automatic):
    solver, scene = row.make("auto" if automatic else row.steps), torch.zeros(64, 64)
    assert solver(scene, G).abs().max() < 1e-6
    scene[30:34, 30:34] = 100
    result = solver(td.simulate.blur(scene, G, boundary="periodic").clamp_min(0), G)
    assert result.isfinite().all()
    assert result[:12].abs().max() < (1e-4 if row.poisson else 1)


@rows()
def test_missing_pixels_are_filled_and_do_no_harm_elsewhere(row):
    truth, y = observed(80, sigma=row.noise)
    holed = y.clone()
    holed[10, 10], holed[:, 20], holed[60, 5] = torch.nan, torch.nan, torch.inf
    solver = row.make(row.steps)
    result = solver(holed, G)
    assert (result - truth)[:, 20].abs().mean() < 0.05
    assert td.metrics.rmse(result[8:-8, 45:-8], solver(y, G)[8:-8, 45:-8]) < 0.004


@rows(poisson=True)
@pytest.mark.parametrize("iterations", [40, "auto"])
def test_negative_pixels(row, iterations):
    truth, y, places = star_field(G, sky=100, size=84, fluxes=(1e4, 1e5))
    result = row.make(iterations)(y - 100, G)
    assert result.min() >= 0
    flux = apertures(result, places).sum((1, 2)) / apertures(truth, places).sum((1, 2))
    assert (flux - 1).abs().max() < 0.05


@rows()
@pytest.mark.parametrize("factor", [1e-14, 1e12])
def test_any_scale(row, factor):
    solver, y = row.make(4), observed(32)[1]
    close(solver(y * factor, G) / factor, solver(y, G), 2e-3)


@rows()
@pytest.mark.parametrize(("dtype", "peak"), [(torch.uint8, 250), (torch.uint16, 60000)])
def test_integers_keep_their_units(row, dtype, peak):
    solver, y = row.make(3), (observed(32)[1].clamp(0, 1) * peak).round()
    assert torch.equal(solver(y.to(dtype), G), solver(y, G))


@rows()
def test_an_even_psf_shifts_nothing(row):
    psf = torch.nn.functional.pad(G, (1, 0, 1, 0))
    truth, y = observed(48)
    result = row.make(row.steps)(y, psf)
    shifts = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    errors = [td.metrics.rmse(result.roll(shift, (0, 1))[2:-2, 2:-2], truth[2:-2, 2:-2]) for shift in shifts]
    assert shifts[torch.stack(errors).argmin()] == (0, 0)
    assert abs(result.sum() / truth.sum() - 1) < 0.01


@rows()
def test_an_integer_psf_of_any_sum(row):
    solver, y, counts = row.make(3), observed(32)[1], (5000 * G).round()
    close(solver(y, counts.to(torch.uint16)), solver(y, counts / counts.sum()), 1e-3)


@rows()
@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_a_psf_larger_than_the_image(row, boundary):
    psf, scene = td.psf.gaussian(1.5, 31), photograph(80 if boundary == "open" else 50)[30:, 30:]
    y = td.simulate.gaussian_noise(td.simulate.blur(scene, psf, boundary=boundary), sigma=0.003, seed=0)
    truth = td.simulate.visible(scene, psf) if boundary == "open" else scene
    assert td.metrics.isnr(row.make(row.steps, boundary=boundary)(y, psf), truth, y) > 0.5


@rows()
@pytest.mark.parametrize("psf", [0 * G, G.where(G.max() > G, torch.nan), torch.tensor([[1.0, -1.0]])])
def test_a_useless_psf_is_refused(row, psf):
    with pytest.raises(ValueError, match="PSF"):
        row.make(2)(torch.rand(16, 16), psf)


@rows()
def test_a_stack_goes_plane_by_plane_and_a_volume_psf_needs_a_volume(row):
    solver, stack = row.make(3), torch.stack([observed(24, seed=seed)[1] for seed in range(3)])
    close(solver(stack, G)[1], solver(stack[1], G), 1e-3)
    with pytest.raises(ValueError, match=r"\(3, 3, 3\).*\(24, 24\)"):
        solver(stack[0], torch.ones(3, 3, 3))


@rows()
@pytest.mark.parametrize("iterations", [3, "auto"])
@pytest.mark.parametrize("shape", [(31, 37), (5, 5), (1, 23), (1, 1), (0, 3, 8, 8)])
def test_awkward_sizes(row, shape, iterations):
    result = row.make(iterations).solve(torch.rand(shape), G)
    assert result.image.shape == shape
    assert result.iterations.shape == shape[:-2]
    assert result.image.isfinite().all()


@rows()
def test_bright_and_faint_samples_are_each_as_if_alone(row):
    psfs = torch.stack([G, torch.nn.functional.pad(SKEWED, (2,) * 4)]).double()
    y = torch.stack([1e6 * observed(32, psfs[0], 0.01)[1], 1e-3 * observed(32, psfs[1], 0.05)[1]]).double()
    solver = row.make(row.repeatable_count).double()
    together = solver.solve(y[:, None], psfs[:, None])
    for i in range(2):
        alone = solver.solve(y[i], psfs[i])
        assert together.iterations[i] == alone.iterations
        close(together.image[i, 0], alone.image, 1e-6)


@rows(poisson=True)
@pytest.mark.parametrize("iterations", [30, "auto"])
def test_stars_keep_their_flux_and_place(row, iterations):
    truth, y, places = star_field(G, sky=1, size=84, fluxes=(3e4, 1e6))
    stars = apertures(row.make(iterations)(y, G), places)
    flux, offsets = stars.sum((1, 2)), torch.arange(-7.0, 8)
    assert (flux / apertures(truth, places).sum((1, 2)) - 1).abs().max() < 0.02
    assert max((stars.sum(axis) @ offsets / flux).abs().max() for axis in (1, 2)) < 0.05
    assert stars.min() >= 0


@rows()
def test_far_too_many_iterations_stay_finite(row):
    _, y = observed(12, SKEWED, 0.05)
    y[3, 3] = 20
    solver = row.make(2000)
    if isinstance(solver, td.UnrolledNet) or getattr(solver, "transform", "undecimated") != "undecimated":
        solver.iterations = 200  # Their steps are slow however small the image.
    with torch.no_grad():
        assert solver(y, SKEWED).abs().max() < 1e4
