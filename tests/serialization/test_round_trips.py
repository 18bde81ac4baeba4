"""Any nesting of modules and settings that constructs is saved and loaded with the same result."""

import random

import numpy as np
import pytest
import torch

import torchdeblur as td
from tests.scenes import G


def _solver(draw, depth):
    count, options = draw.choice([2, np.int64(3), 4]), {"learnable": draw.random() < 0.6}
    options["boundary"] = draw.choice(["open", "periodic"])
    if depth and draw.random() < 0.7:
        given = {key: value for key, value in options.items() if draw.random() < 0.5}
        return draw.choice([td.WaveletWiener, td.CleanBeam])(
            _solver(draw, depth - 1), draw.choice([None, 5]), **given
        )
    denoiser = draw.choice(
        [td.priors.TVDenoiser(np.float32(0.5), 2, learnable=True), td.priors.Denoiser((4, 6))]
    )
    solver = draw.choice(
        [
            lambda: td.AALR(
                count, exponent=draw.choice([1.3, np.float32(1.5), td.AdaptiveExponent()]), **options
            ),
            lambda: td.RichardsonLucy(count, acceleration=draw.choice(["none", "auto"]), **options),
            lambda: td.AAMAPE(count, **options),
            lambda: td.BOA(count, p=np.float32(0.5), levels=np.int32(2), **options),
            lambda: td.TotalVariation(count, **options),
            lambda: td.PSFMatching(count, fwhm=draw.choice([None, 3, np.array([3.0, 4.0])]), **options),
            lambda: td.PlugAndPlay(denoiser, count, **options),
            lambda: td.UnrolledNet(count, denoiser=td.priors.Denoiser((4, 6)), **options),
        ]
    )()
    if hasattr(solver, "cap") and draw.random() < 0.5:
        solver.cap = 7
    return solver


@pytest.mark.parametrize("seed", range(30))
def test_a_random_nesting(seed, tmp_path):
    draw, y = random.Random(seed), torch.rand(1, 1, 20, 20) + 0.1
    module = _solver(draw, 2)
    psf = draw.choice([None, G, td.PSFModel("moffat", 7, fwhm=np.float32(2))])
    module, call = (
        (module, (y, G)) if psf is None else (td.Deconvolution(module, psf, learn_psf=seed % 2 == 0), (y,))
    )
    for parameter in module.parameters():
        parameter.data += 0.01 * torch.rand_like(parameter)
    td.save(module, tmp_path / "a.safetensors")
    loaded = td.load(tmp_path / "a.safetensors")
    torch.testing.assert_close(loaded(*call), module(*call))
    caps = [[getattr(part, "cap", None) for part in one.modules()] for one in (module, loaded)]
    assert caps[0] == caps[1]
