"""The PSF's step: Richardson and Lucy's correction, less all that would move the PSF or change its width."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.batch import TINY, root, total
from ...core.problem import Problem
from ...operators import Gradient
from ...operators.centred import crop_circular
from ...operators.fourier import from_spectrum, spectrum
from ...solvers.poisson import Likelihood
from .points import Points

# Entries below this fraction of the peak have little say in where the PSF lies and how wide it is.
_TAIL = 1e-3
# A source at the border counts if this fraction of its light was observed.
_SEEN = 0.95


class Refinement(NamedTuple):
    """A problem whose PSF is to be refined.

    Attributes:
        problem: The problem under the first PSF.
        psf: That PSF, one for each sample.
        fixed: The relative changes that would rescale, move or widen it, `(samples, modes, entries)`.
        scale: Each sample's scale, which gives a bright channel more say.
        group: How many samples in a row share a PSF.
        points: The sources.
        trust: How far the scene is one of points, from 0 to 1: the length of the PSF's steps.
    """

    problem: Problem
    psf: Tensor
    fixed: Tensor
    scale: Tensor
    group: int
    points: Points
    trust: Tensor


def pooled(values: Tensor, group: int) -> Tensor:
    """For each sample, the sum over its group."""
    return values.unflatten(0, (-1, group)).sum(1).repeat_interleave(group, 0)


def psf_change(refinement: Refinement, problem: Problem, image: Tensor, likelihood: Likelihood) -> Tensor:
    """Xᵀ(M · (y / Xp − 1)) / XᵀM on the PSF's support, over the channels together."""
    relative_scale = refinement.scale / pooled(refinement.scale, refinement.group)
    light, rest = refinement.points.gathered(image)
    # Gathering picks up the positive half of the sky's noise, and light in excess would flatten the PSF.
    sources = problem.mask * problem.blur.forward(light)
    light = (
        light
        * (total(sources * problem.residual(rest)) / (total(problem.weight * sources.square()) + 1e-9)).relu()
    )
    image = light + rest
    scene = spectrum(light * relative_scale * (likelihood.coverage > _SEEN)).conj()

    def correlated(values: Tensor) -> Tensor:
        lags = from_spectrum(spectrum(values) * scene, problem.canvas.shape)
        return pooled(crop_circular(lags, refinement.psf.shape[1:]), refinement.group)

    return correlated(likelihood.misfit(problem, image)) / correlated(-likelihood.minus_weight).clamp_min(
        1e-6
    )


def above_noise(change: Tensor, psf: Tensor) -> Tensor:
    """The fraction of a relative change's power that is not noise: the correlation of adjacent entries.

    Noise is independent from entry to entry, and an error of shape is smooth. Without this factor, the PSF
    would go on to copy the noise of a few faint sources.
    """
    weighted = change * root(psf)
    neighbours = sum(weighted.roll(1, axis) for axis in range(1, psf.ndim)) / (psf.ndim - 1)
    return (total(weighted * neighbours) / (total(weighted.square()) + TINY)).relu()


def fixed_modes(psf: Tensor) -> Tensor:
    """1, and a PSF's slope along each axis and its Laplacian, relative to it."""
    floor = psf + _TAIL * psf.flatten(1).amax(1).reshape(total(psf).shape)
    slopes = [(psf.roll(-1, axis) - psf.roll(1, axis)) / floor for axis in range(1, psf.ndim)]
    modes = [torch.ones_like(psf), *slopes, Gradient.adjoint(Gradient.forward(psf)) / floor]
    return torch.stack([mode / root(total(psf * mode.square())) for mode in modes], 1).flatten(2)


def without(modes: Tensor, change: Tensor, psf: Tensor) -> Tensor:
    """A relative change less its least-squares part along the modes, with entries weighed by the PSF."""
    weighted = modes * psf.flatten(1)[:, None]
    gram = weighted @ modes.mT + 1e-6 * torch.eye(modes.shape[1], dtype=psf.dtype, device=psf.device)
    amounts = torch.linalg.inv_ex(gram).inverse @ (weighted @ change.flatten(1)[..., None])
    return change - (modes * amounts).sum(1).reshape(change.shape)
