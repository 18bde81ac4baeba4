"""How a solver reads lists, colour, FFT order and noise levels, and what it says of ambiguous calls."""

import warnings

import numpy as np
import pytest
import torch

import torchdeblur as td
from tests.scenes import SKEWED, G, close, observed

SOLVER = td.Wiener(1)
DECAY = torch.exp(-torch.arange(64.0) / 3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: SOLVER(torch.rand(3, 12, 12), G.expand(3, -1, -1)), "spatial_dims=2"),
        (lambda: SOLVER(torch.rand(12, 12, 3), torch.ones(3, 3, 3)), "is taken as space"),
        (lambda: SOLVER(torch.rand(4, 3, 12, 12), G.expand(4, -1, -1)), r"\(4, 1, 9, 9\)"),
        (lambda: td.deblur(torch.rand(4, 3, 12, 12), G.expand(4, -1, -1), method=SOLVER), r"\(4, 1, 9, 9\)"),
        (lambda: SOLVER(torch.rand(20, 20), torch.fft.ifftshift(G)), "FFT order"),
        (lambda: SOLVER(torch.rand(1, 30), torch.ones(5, 1)), "lies across"),
        (lambda: SOLVER(torch.rand(99), DECAY), r"\(-29\) pixels from its centre"),
        (lambda: td.tiled(SOLVER, torch.rand(99), DECAY), "from its centre"),
    ],
)
def test_it_warns(call, words):
    with pytest.warns(td.DeblurWarning, match=words):
        call()


def test_unambiguous_shapes_and_ordinary_psfs_get_no_warning():
    y = torch.rand(3, 3, 12, 12)
    with warnings.catch_warnings(action="error"):
        SOLVER(y, G, sigma=torch.rand(3))
        SOLVER(y.movedim(1, -1), G)
        SOLVER(y[0], [G, G, G])
        SOLVER(y, G.expand(3, 1, -1, -1))
        td.Wiener(1, spatial_dims=3)(y, G.expand(3, -1, -1))
        for psf in (td.psf.box(9), td.psf.motion(21, 45), td.psf.motion(15, 0), torch.tensor([1.0, 0.5, 0])):
            SOLVER(y, psf)


def test_measured_shake_is_not_off_centre(data):
    with warnings.catch_warnings(action="error"):
        for path in (data / "levin_kernels").glob("*.npy"):
            SOLVER(torch.rand(30, 30), np.load(path))


def test_the_pipeline_and_prepare_mend_fft_order():
    y, wrapped = observed(32)[1], torch.fft.ifftshift(G)
    with pytest.warns(td.DeblurWarning, match="was centred"):
        close(td.deblur(y, wrapped, method=SOLVER), SOLVER(y, G), 1e-6)
    close(td.psf.prepare(wrapped), G, 1e-6)


@pytest.mark.parametrize("leak", [0.002, -0.002])
@pytest.mark.parametrize("call", [lambda psf: td.BOA(1)(torch.rand(40, 40), psf), td.psf.prepare])
def test_a_pulse_is_refused_whatever_the_sign_of_its_sum(call, leak):
    envelope = td.psf.gaussian(3.0, 33)
    pulse = envelope * torch.cos(torch.arange(-16, 17) * 1.2)
    with pytest.raises(ValueError, match=r"RF pulse.*td\.ultrasound"):
        call(pulse + (leak - pulse.sum()) * envelope)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"psf": [G, G]}, r"list of 2 PSFs.*\(3, 12, 12\)"),
        ({"psf": [G, G, G[0]]}, "same 1, 2 or 3 axes"),
        ({"psf": [[1, 2, 1], [1, 1]]}, "equal lengths"),
        ({"y": torch.rand(12, 12, 3), "mask": torch.ones(3, 12, 12)}, r"y of shape \(12, 12, 3\)"),
        ({"sigma": 1, "variance": 1}, "not both"),
        ({"variance": -torch.rand(12, 12)}, "variance must not be negative"),
        ({"variance": torch.ones(5)}, "variance of shape"),
        ({"mask": torch.randn(12, 12)}, "mask must not be negative"),
        ({"sigma": torch.rand(12, 12)}, "goes in variance="),
        ({"psf": td.psf.Views([G, G])}, r"\(\.\.\., 2, \*space\)"),
    ],
)
def test_wrong_descriptions_of_the_data(keywords, words):
    with pytest.raises(td.InputError, match=words):
        SOLVER(**{"y": torch.rand(3, 12, 12), "psf": G} | keywords)


KERNELS = [SKEWED.double(), G.double(), td.psf.box(4).double()[:, 1:]]


@pytest.mark.parametrize("axes", [(3,), (3, 1), (3, 3), (3, 2, 2)])
def test_a_list_has_a_psf_of_any_size_for_each_image(axes):
    # With periodic borders, the size to which a kernel is padded cannot matter.
    solver, y = td.AALR(3, boundary="periodic"), torch.rand(*axes, 16, 18).double()
    result = solver.solve(y, [KERNELS[0].numpy(), *KERNELS[1:]])
    for image, one, kernel in zip(result.image, y, KERNELS, strict=True):
        close(image, solver(one, kernel), 1e-9)
    close(solver(y, result.psf), result.image, 1e-9)


def test_a_list_of_lines_is_one_for_each_signal_and_a_nested_list_is_one_kernel():
    y, rows = torch.rand(2, 20), [[1.0, 2, 1], [1.0, 4, 0]]
    close(SOLVER(y, list(torch.tensor(rows)))[1], SOLVER(y[1], rows[1]), 1e-5)
    assert torch.equal(SOLVER(y, rows), SOLVER(y, torch.tensor(rows)))


def test_a_list_passes_gradients_and_goes_into_a_layer_and_its_file(tmp_path):
    y, kernels = torch.rand(2, 2, 12, 12), [SKEWED.clone().requires_grad_(), G.clone().requires_grad_()]
    expected = SOLVER(y, kernels)
    assert all(one.any() for one in torch.autograd.grad(expected.square().sum(), kernels))
    td.save(td.Deconvolution(SOLVER, kernels), tmp_path / "layer.safetensors")
    close(td.load(tmp_path / "layer.safetensors")(y), expected.detach(), 1e-5)


def test_a_burst_takes_a_list_with_a_psf_for_each_frame():
    solver, frames = td.MultiFrameBlind(2), torch.rand(2, 16, 16)
    stacked = torch.stack([torch.nn.functional.pad(SKEWED, (2,) * 4), G])
    close(solver(frames, [SKEWED, G]), solver(frames, stacked), 1e-6)


@pytest.mark.parametrize("channels", [2, 3])
def test_a_vector_of_sigmas_has_one_for_each_image(channels):
    y, sigma = torch.rand(3, channels, 12, 12), torch.tensor([0.2, 0.05, 0.01])
    for image, one, level in zip(SOLVER(y, G, sigma=sigma), y, sigma.tolist(), strict=True):
        close(image, SOLVER(one, G, sigma=level), 1e-4)


@pytest.mark.filterwarnings("ignore:.*FFT order")
@pytest.mark.parametrize("kernel", [G, td.psf.gaussian(1.5, 13)[:-1, 1:-1]], ids=["odd", "even"])
def test_a_psf_in_fft_order_is_centred_wherever_it_is_given(kernel):
    y, wrapped = torch.rand(2, 1, 16, 16), torch.fft.ifftshift(kernel)
    expected = SOLVER(y, kernel)
    close(SOLVER.solve(y, wrapped).psf, kernel / kernel.sum(), 1e-6)
    close(SOLVER(y, torch.stack([wrapped, kernel])[:, None]), expected, 1e-4)
    close(SOLVER(y, wrapped, calibration=SOLVER.calibrate(y, wrapped)), expected, 1e-4)
    close(SOLVER(y, [wrapped, td.psf.box(15)]), SOLVER(y, [kernel, td.psf.box(15)]), 1e-4)
    with td.no_host_reads():
        close(SOLVER(y, wrapped), expected, 1e-4)


def test_an_exported_solver_reads_colour_and_fft_order_too():
    y = torch.rand(12, 14, 3)
    graph = torch.export.export(SOLVER, (y, G)).module()
    close(graph(y, torch.fft.ifftshift(G)), SOLVER(y.movedim(-1, 0), G).movedim(0, -1), 1e-4)


@pytest.mark.filterwarnings("ignore:the image is returned unchanged")
@pytest.mark.parametrize(
    ("make", "psf", "axes"),
    [
        (lambda: td.AALR(2), G, ()),
        (lambda: td.AALR(2), [G, SKEWED], (2,)),
        (lambda: td.load("unrolled-colour", iterations=2), G, (2,)),
        (lambda: td.BlindRichardsonLucy(2), G, ()),
        (lambda: td.QML(2, kernel_size=5), None, ()),
        (lambda: td.BlindMotion(2, psf_size=5, solver=SOLVER), None, ()),
        (lambda: td.MultiFrameBlind(2, psf_size=3), None, (2,)),
    ],
)
def test_a_picture_may_have_its_colour_last(make, psf, axes):
    method, y, mask, seen = make(), torch.rand(*axes, 3, 24, 26), torch.rand(24, 26) > 0.1, []
    sky = torch.tensor([0.0, 0.1, 0.2])
    expected = method.solve(y, psf, mask=mask, background=sky[:, None, None])
    result = method.solve(
        y.movedim(-3, -1), psf, mask=mask, background=sky, callback=lambda _, image: seen.append(image.shape)
    )
    assert torch.equal(result.image, expected.image.movedim(-3, -1))
    assert seen == [result.image.shape] * 2


def test_colour_last_with_a_kernel_for_each_colour_views_a_start_and_a_calibration():
    solver, y, kernels = td.AALR(2), torch.rand(2, 14, 16, 3), torch.stack([SKEWED, SKEWED.T, SKEWED**2], -1)
    found = solver.solve(y[0], kernels, start=y[1])
    close(found.image[..., 1], solver(y[0, ..., 1], SKEWED.T, start=y[1, ..., 1]), 1e-5)
    close(found.psf[..., 1], SKEWED.T, 1e-6)
    views = td.psf.Views([SKEWED, G])
    close(solver(y, views)[..., 2], solver(y[..., 2], views), 1e-5)
    close(solver(y, G, calibration=solver.calibrate(y, G)), solver(y, G), 1e-5)


def test_a_clip_may_have_its_colour_last_but_one_picture_is_no_clip():
    method, clip = td.VideoDeblur(td.MultiFrameBlind(1, psf_size=3)), torch.rand(3, 12, 14, 3)
    expected = method(clip.movedim(-1, 1)).movedim(1, -1)
    assert torch.equal(method(clip), expected)
    close(torch.stack(list(method.stream(clip))), expected, 1e-5)
    with pytest.raises(td.InputError, match="one colour picture"):
        method(clip[0])


def test_spatial_dims_says_that_a_short_last_axis_is_space():
    solver, y = td.AALR(2, spatial_dims=2), torch.rand(6, 12, 3)
    close(solver(y, SKEWED)[4], solver(y[4], SKEWED), 1e-5)
