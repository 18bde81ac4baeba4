"""Training on pictures as cameras save them, restored the way that the pipeline restores such a file."""

import math
from typing import Any

import torch
from torch import Tensor

from torchdeblur import UnrolledNet, simulate
from torchdeblur._utils import srgb
from torchdeblur.noise import estimate_sigma
from torchdeblur.noise.spectrum import coloured_sigma, fit_spectrum

from .kernels import uniform

_QUALITIES = (70, 100)
# The share of the scenes that are overexposed, and by how much at most.
_OVEREXPOSED, _MOST_EXPOSURE = 0.3, 2.0
# The share of the kernels that are wrong, and the largest relative error of an entry.
_MISTAKEN, _MOST_ERROR = 0.4, 0.2


def photographed(scene: Tensor, psf: Tensor, photons: list[float]) -> tuple[Tensor, Tensor, Tensor]:
    """The pictures, the scenes as the camera would record them, and the kernels as known."""
    pictures, scenes, kernels = [], [], []
    for one, kernel in zip(scene, psf, strict=True):
        exposure = uniform(1, _MOST_EXPOSURE) if uniform(0, 1) < _OVEREXPOSED else 1
        scenes.append(srgb.encode(exposure * srgb.decode(one)))
        count, quality = math.exp(uniform(*map(math.log, photons))), round(uniform(*_QUALITIES))
        pictures.append(simulate.photograph(scenes[-1], kernel[0], photons=count, quality=quality))
        kernels.append(_mistaken(kernel) if uniform(0, 1) < _MISTAKEN else kernel)
    return torch.stack(pictures), torch.stack(scenes).clamp_max(1), torch.stack(kernels)


def restored_picture(solver: Any, picture: Tensor, psf: Tensor, *, linear: bool) -> Tensor:
    """A solver's result with clipped pixels masked and the noise level fitted, in the picture's encoding."""
    y, valid = srgb.decode(picture) if linear else picture, picture < 1
    # A channel that is nearly all white has nothing else to be restored from.
    valid = valid | (valid.float().mean((-2, -1), keepdim=True) < 0.25)
    kernels = psf.expand(-1, y.shape[1], -1, -1).flatten(0, 1)
    spectrum = fit_spectrum((y * valid).flatten(0, 1), valid.flatten(0, 1).to(y), kernels)
    sigma = coloured_sigma(spectrum, estimate_sigma(y, valid).flatten())
    own = getattr(solver, "noise", None)
    if linear and isinstance(solver, UnrolledNet):
        solver.noise = "camera"
    try:
        image = solver(y, psf, sigma=sigma.reshape(y.shape[:2]), mask=valid)
    finally:
        if own is not None:
            solver.noise = own
    image = srgb.encode(image) if linear else image
    return torch.where(valid, image, 1).clamp_max(1)


def _mistaken(kernel: Tensor) -> Tensor:
    """A kernel as a measurement or a blind search gives it: uneven, and a little too wide or too narrow."""
    error = uniform(0, _MOST_ERROR)
    kernel = (kernel + 1e-12) ** math.exp(uniform(-error, error)) * (error * torch.randn_like(kernel)).exp()
    return kernel / kernel.sum()
