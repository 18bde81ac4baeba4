import logging

import numpy as np
import pytest
import torch

import torchdeblur as td
from benchmarks import cases
from tests.scenes import G, close, observed, photograph

pytestmark = pytest.mark.filterwarnings("ignore:.*reached its cap")


def counted(scene):
    return cases.observe(scene, G, photons=1000)[1]


def test_the_choice_follows_the_scene_and_the_noise():
    photo, volume = observed(128, sigma=0.02)[1], torch.rand(12, 12, 12)
    blob = torch.exp(
        -(((torch.cartesian_prod(*[torch.arange(128.0)] * 2) - 60).square().sum(1) / 300) ** 4)
    ).view(128, 128)
    assert td.choose(photo, G).solver.noise == "gaussian"
    assert td.choose(counted(photograph(128)), G).solver.noise == "poisson"
    assert td.choose(photo, G, noise="poisson").solver.noise == "poisson"
    assert td.choose(photo, G, measurement=True).method == "boa"
    assert td.choose(photo, G, iterations=5).solver.iterations == 5
    assert td.choose(photo - 0.4, G).method == "boa"
    assert td.choose(counted(blob + 0.02), G).method == "waveletwiener"
    assert td.choose(cases.star_field(G, sky=50)[1], G).method == "richardsonlucy"
    assert "volume" in td.choose(volume, torch.ones(3, 3, 3)).reason
    assert td.choose(photo).method == "blindmotion"


def test_it_says_what_it_chose(caplog):
    with caplog.at_level(logging.INFO, "torchdeblur"):
        td.deblur(observed(32)[1], G)
    assert "unrolled, because it looks like a photograph" in caplog.text


def test_a_mixed_batch_is_solved_sample_by_sample():
    y = torch.stack([observed(64, sigma=0.01)[1], cases.star_field(G, sky=5, size=64)[1]])
    with pytest.warns(td.DeblurWarning, match="different methods"):
        found = td.deblur(y, G)
    for together, alone in zip(found, y, strict=True):
        close(together, td.deblur(alone, G), 1e-3)


@pytest.mark.parametrize("dtype", [np.uint8, ">u2", np.float64])
def test_numpy_colour_with_alpha(dtype):
    grey = (200 * observed(32)[1].clamp_min(0)).numpy()
    y = np.stack([grey, grey.T, grey[::-1], np.full_like(grey, 77)], -1).astype(dtype)[:, ::-1]
    result = td.deblur(
        y, G.numpy(), method="aalr", iterations=5, mask=np.ones((32, 32), bool), background=[1, 2, 3, 0]
    )
    assert result.dtype == (np.float64 if dtype == np.float64 else np.float32)
    assert (result[..., 3] == 77).all()
    expected = td.AALR(5)(torch.from_numpy(y[..., 1].astype(float)), G, background=2)
    np.testing.assert_allclose(result[..., 1], expected, atol=0.01)


def test_a_masked_array_is_a_mask():
    y, hidden = observed(32)[1].numpy(), np.eye(32, dtype=bool)
    np.testing.assert_allclose(
        td.deblur(np.ma.array(y + 99 * hidden, mask=hidden), G), td.deblur(y, G, mask=~hidden), atol=1e-4
    )


@pytest.mark.parametrize("shape", [(0, 8, 8), (5, 5), (1, 9), (2, 1, 17, 13)])
@pytest.mark.parametrize("value", [0.0, 0.5])
def test_flat_images_of_any_size(shape, value):
    torch.testing.assert_close(
        td.deblur(torch.full(shape, value), G), torch.full(shape, value), atol=1e-3, rtol=0
    )


def test_a_method_by_name_or_file(tmp_path):
    y = observed(64, sigma=0.01)[1]
    td.save(td.MAPE(3), tmp_path / "mine.safetensors")
    assert torch.equal(td.deblur(y, G, method=tmp_path / "mine.safetensors"), td.MAPE(3)(y, G))
    assert torch.equal(
        td.deblur(y, G, method="total_variation", weight=0.01), td.TotalVariation(weight=0.01)(y, G)
    )
    for arguments, words in [
        ((G, "magic"), "method must be one of.*magic"),
        ((None, "aalr"), "needs a PSF"),
        ((G, "qml"), "own PSF"),
    ]:
        with pytest.raises(ValueError, match=words):
            td.deblur(y, arguments[0], method=arguments[1])


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(
    ("sigma", "least", "classical"),
    [(0.01, 31.4, 29.8), pytest.param(0.03, 27.9, 26.4, marks=pytest.mark.slow)],
)
def test_the_open_border_test(sigma, least, classical):
    problems = cases.open_border(sigma)
    assert cases.mean_psnr(td.deblur, problems) >= least
    assert cases.mean_psnr(td.TotalVariation(), problems) >= classical


@pytest.mark.parametrize("method", [None, "blindmotion"])
def test_a_measurement_never_meets_the_network_even_without_a_psf(method, monkeypatch):
    monkeypatch.setattr(td.UnrolledNet, "init", lambda *_: pytest.fail("the network ran"))
    scene, shake = photograph(256), td.psf.motion(13, 30)
    y, truth = td.simulate.blur(scene, shake), td.simulate.visible(scene, shake)
    x = td.deblur(y, method=method, measurement=True)
    assert td.metrics.aligned_psnr(x, truth) > td.metrics.aligned_psnr(y, truth) + 2


def test_an_unknown_method_gets_a_list_of_names_that_all_work():
    with pytest.raises(ValueError, match="must be one of") as error:
        td.choose(torch.rand(16, 16), G, method="solver")
    names = str(error.value).removeprefix("method must be one of ").partition(", or a")[0].split(", ")
    assert {"aalr", "qml", "blindrichardsonlucy", "unrolled"} <= set(names)
    for name in names:
        blind = name.startswith(("qml", "blindmotion", "sparsifier"))
        assert td.choose(torch.rand(16, 16), None if blind else G, method=name).method == (
            "unrolled" if name.startswith("unrolled") else name
        )


def test_a_colour_psf_acts_on_each_channel_of_a_colour_picture():
    y = torch.stack([observed(32)[1] * level for level in (1, 0.5, 0.1)], -1)
    psfs = [td.psf.gaussian(width, 9) for width in (1.0, 1.5, 2.0)]
    x = td.deblur(y.numpy(), torch.stack(psfs, -1).numpy(), method="wiener", inspect=False)
    for channel, psf in enumerate(psfs):
        close(torch.from_numpy(x[..., channel]), td.Wiener()(y[..., channel], psf), 1e-2)


def test_slips_of_the_call_are_named():
    y = torch.rand(64, 64)
    with pytest.raises(TypeError, match=r"iteration is no setting.*did you mean iterations"):
        td.deblur(y, G, iteration=5)
    with pytest.raises(TypeError, match="did you mean background"):
        td.deblur(y, G, method="aalr", backround=5)
    with pytest.warns(td.DeblurWarning, match="the image comes first"):
        td.deblur(G, y, method="wiener")


def test_a_list_of_images_of_unequal_size_gives_a_list():
    images, psf = [torch.rand(20, 24), torch.rand(3, 18, 16).numpy()], td.psf.gaussian(1)
    for found, image in zip(td.deblur(images, psf, method="wiener"), images, strict=True):
        assert type(found) is type(image)
        assert (found == td.deblur(image, psf, method="wiener")).all()
