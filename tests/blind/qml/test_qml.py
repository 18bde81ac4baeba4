import pytest
import torch
from scipy import signal

import torchdeblur as td
from benchmarks import cases, qml
from torchdeblur.blind.qml import family
from torchdeblur.blind.qml.problem import Problem
from torchdeblur.blind.single import prepare_images
from torchdeblur.core.call import Call


@pytest.mark.parametrize("newton", qml.NEWTON)
@pytest.mark.parametrize(("size", "least"), [(5, 25), (9, 45)])
def test_sparse_sources(newton, size, least):
    assert qml.sparse_sirs(newton, size).min() >= least


@pytest.mark.parametrize(
    ("name", "size", "least"),
    [("horse", 3, 27), ("shepp_logan_phantom", 3, 27), ("page", 15, 17.5), ("text", 15, 15.5)],
)
def test_scattering(name, size, least):
    assert qml.mean_sir([qml.picture(name)], kernel_size=size) >= least


def test_set12(data):
    assert qml.mean_sir(cases.images("set12")) >= 9.8


def test_family_on_eight_bits(data):
    assert qml.family_psnrs(cases.images("set12"), qml.SCATTERING, "lorentzian")[1] >= 35


@pytest.mark.parametrize(("name", "width"), [("lorentzian", 0.5), ("moffat", 1.6), ("gaussian", 0.65)])
def test_a_family_recovers_its_width(name, width):
    psf = getattr(td.psf, name)(width, size=31)
    y = td.simulate.blur(td.simulate.gauss_bernoulli((128, 128), seed=0), psf)
    found = td.QML(kernel_size=9, sparsifier=None, family=name).solve(y).psf
    assert float(found.max()) == pytest.approx(float(psf.max()), rel=0.1)


@pytest.mark.parametrize("newton", qml.NEWTON)
def test_equivariance(newton):
    """Steps depend only on the global response: going on from w is the same as starting afresh on w ∗ y."""
    source = td.simulate.gauss_bernoulli((48, 48), seed=0).double()
    y = td.simulate.blur(source, qml.SHORT_BLUR, boundary="periodic")
    settings = {
        "kernel_size": 9,
        "factor_size": 3,
        "newton": newton,
        "sparsifier": None,
        "boundary": "periodic",
    }
    first = td.QML(2, softness=0.1, **settings)
    # The entry rescales its input, which a Newton step does not undo; so the steps are run on their own.
    problem = Problem.of(prepare_images(Call(y))[0], first.sparsifier, 9, 3, "periodic")
    state = first.step(problem, first.step(problem, first.init(problem), 0), 1)
    moved = problem._replace(signal=problem.signal.filtered(state.kernel))
    factor = first.step(moved, first.init(moved), 2).kernel[0]
    expected = signal.convolve2d(state.kernel[0].numpy(), factor.numpy(), "same")
    torch.testing.assert_close(first.step(problem, state, 2).kernel[0], torch.from_numpy(expected))
    assert (factor != 0).sum() == 9


def test_the_estimate_hardly_depends_on_the_blur():
    source = td.simulate.gauss_bernoulli((101, 101), seed=3)
    other = torch.outer(torch.tensor([0.3, 1, -0.1]), torch.tensor([0.1, 1, 0.25]))
    solver = td.QML(kernel_size=9, sparsifier=None, boundary="periodic")
    first, second = (
        solver(td.simulate.blur(source, psf, boundary="periodic")) for psf in (qml.SHORT_BLUR, other)
    )
    assert td.metrics.snr(first, second) > 35


def test_the_image_is_the_filter_applied_and_the_psf_its_inverse():
    y = td.simulate.blur(td.simulate.gauss_bernoulli((3, 64, 64), seed=0), qml.SHORT_BLUR)
    result = td.QML(kernel_size=7, sparsifier=None, psf_size=3).solve(y)
    assert result.filter.shape == (1, 1, 7, 7)
    for plane, restored in zip(y, result.image, strict=True):
        expected = signal.convolve2d(plane.numpy(), result.filter[0, 0].numpy(), "valid")
        torch.testing.assert_close(restored[3:-3, 3:-3], torch.from_numpy(expected), atol=1e-4, rtol=0)
    torch.testing.assert_close(result.psf, qml.SHORT_BLUR / qml.SHORT_BLUR.sum(), atol=0.01, rtol=0)
    assert result.history["objective"][-1, 0] < result.history["objective"][0, 0]


@pytest.mark.parametrize("newton", qml.NEWTON)
def test_symmetric(newton):
    y = td.simulate.blur(td.simulate.gauss_bernoulli((64, 64), seed=0), qml.SHORT_BLUR)
    kernel = td.QML(5, kernel_size=5, newton=newton, sparsifier=None, symmetric=True).solve(y).filter
    torch.testing.assert_close(kernel, kernel.flip(2, 3), atol=1e-4, rtol=0)
    assert td.metrics.sir(qml.SHORT_BLUR, kernel) > td.metrics.sir(qml.SHORT_BLUR) + 5


@pytest.mark.parametrize("settings", [{}, {"sparsifier": None}, {"family": "lorentzian"}])
@pytest.mark.parametrize(
    ("y", "cause"), [(torch.full((64, 64), 0.3), "no detail"), (torch.rand(9, 9), "too few")]
)
def test_the_input_comes_back_with_a_warning(y, cause, settings):
    with pytest.warns(td.DeblurWarning, match=cause):
        assert torch.equal(td.QML(2, **settings)(y), y)


def test_a_sum_that_is_too_small_does_not_ruin_the_image(data):
    solver = td.QML(kernel_size=3)
    solver.uses_rule = False
    for scene in cases.images("set12")[3:5]:
        y, truth = td.simulate.blur(scene, qml.SCATTERING), td.simulate.visible(scene, qml.SCATTERING)
        assert td.metrics.psnr(solver(y), truth) > td.metrics.psnr(y, truth)


def test_a_kernel_whose_sum_vanishes_is_not_used(monkeypatch):
    line = torch.tensor([1.0, -4, 6, -4, 1])
    kernel, usable = family.unit_sum(torch.outer(line, line)[None])
    assert not usable
    assert kernel[0, 2, 2] == kernel.abs().sum() == 1
    monkeypatch.setattr(family, "_VANISHING", 2.0)
    y = torch.rand(48, 48)
    with pytest.warns(td.DeblurWarning, match="sum"):
        assert torch.equal(td.QML(2)(y), y)


@pytest.mark.parametrize(
    "settings",
    [
        {"kernel_size": 4},
        {"factor_size": 17},
        {"newton": "slow"},
        {"sparsifier": "edge"},
        {"family": "box"},
        {"solver": td.Wiener()},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        td.QML(**settings)
