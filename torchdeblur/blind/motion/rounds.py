"""The latent image given the kernel, and the corrections of a kernel that was fitted to it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional

from ..._utils.batch import TINY, ramp, total
from ...operators import Gradient
from ...operators.fourier import power, transfer_function
from ...operators.morphology import dilated
from ...psf import gaussian
from ...psf.kernels import normalised
from .pyramid import Level

# Half-quadratic splitting raises its coupling geometrically, from _FIRST_COUPLING times the weight to
# _LAST_COUPLING. Continuing to a large value, as published, is slower and gives worse kernels.
_SPLITS = 7
_FIRST_COUPLING = 4.0
_LAST_COUPLING = 0.3
# An entry is zeroed if it (_FAINT) or its 3×3 mean (_ISOLATED) is below this fraction of the typical value.
_FAINT = 0.06
_ISOLATED = 0.12
# No thresholding up to this kernel size and scale, where a long trajectory first appears as small entries.
_COARSE_SIZE = 25
_COARSE_SCALE = 0.6
# The standard deviation in pixels of the intrinsic blur of a sharp photograph.
_INTRINSIC_SIGMA = 0.5
_THINNING_STEPS = 5
# A kernel's haze is its mass where the density is below this fraction of the typical one. An entry is halved
# where that fraction equals this many times the haze.
_HAZY, _CLEARING = 0.4, 3.0
# Thin parts count as haze over this range of roughness: the fraction of their mass that stands above its
# neighbours along every line.
_ROUGH = (0.08, 0.14)
_LINES = ((0, 1), (1, 0), (1, 1), (1, -1))


class Latent(NamedTuple):
    """A piecewise constant latent image: its gradients `(B, crops, 2, *canvas)`, and its blurred form."""

    edges: Tensor
    blurred: Tensor


def latent_image(level: Level, observed: Tensor, kernel: Tensor, weight: Tensor) -> Latent:
    """The latent image: approximately argmin ‖k ∗ x − y‖² + weight · ‖∇x‖₀ (Xu, Zheng and Jia, 2013)."""
    shape, crops = observed.shape[-2:], observed.shape[:2]
    transfer = transfer_function(kernel, shape)[:, None]
    data, gain = rfft2(observed) * transfer.conj(), power(transfer)
    first = _FIRST_COUPLING * weight
    couplings = [first * (_LAST_COUPLING / first) ** (i / (_SPLITS - 1)) for i in range(_SPLITS)]
    target = data
    for index, coupling in enumerate(couplings):
        scene = target * (gain + coupling * level.laplacian).reciprocal()
        steps = Gradient.forward(irfft2(scene, shape).flatten(0, 1)).unflatten(0, crops)
        following = couplings[min(index + 1, _SPLITS - 1)]
        edges = steps * (steps.square().sum(2) > weight / following).unsqueeze(2)
        if index + 1 < _SPLITS:
            target = data + rfft2(following * Gradient.adjoint(edges.flatten(0, 1)).unflatten(0, crops))
    return Latent(edges, irfft2(scene * transfer, shape))


def thresholded(kernel: Tensor, level: Level) -> Tensor:
    """Zero the small and the isolated entries, and renormalise.

    Thresholds are relative to the weighted geometric mean: relative to the peak, they would remove a faint
    trajectory.
    """
    kernel = normalised(kernel)
    if level.size <= _COARSE_SIZE and level.scale <= _COARSE_SCALE:
        return kernel

    def typical(values: Tensor) -> Tensor:
        return total(values * (values + TINY).log()).exp()

    around = functional.avg_pool2d(kernel[:, None], 3, 1, 1)[:, 0]
    return normalised(kernel * ((kernel > _FAINT * typical(kernel)) & (around > _ISOLATED * typical(around))))


def joined(kernel: Tensor, reach: int) -> Tensor:
    """1 at the entries that steps of up to `reach` pixels join to the densest part of a kernel."""
    kernel = kernel.detach()[:, None]
    dense = functional.avg_pool2d(kernel, 5, 1, 2) * (kernel > 0)
    found = (dense == dense.amax((2, 3), keepdim=True)).to(kernel.dtype)
    for _ in range(2 * kernel.shape[-1] // reach):
        found = dilated(found, reach) * (kernel > 0)
    return found[:, 0]


def without_haze(kernel: Tensor) -> Tensor:
    """Weaken the thin parts of kernels if those are speckled, and the more so the more mass they hold.

    A scene's own softness and the noise are fitted as a speckled haze round the trail, whereas the fast part
    of a real trail is thin but smooth. A kernel that is too wide leaves a picture worse than it was; one that
    is too narrow only leaves some blur.
    """
    density = _smoothed(kernel, 1.0)
    density = density / (total(kernel * density) + TINY)
    thin = density < _HAZY
    mass = total(kernel * thin)
    beside = [kernel.roll((a, b), (1, 2)) + kernel.roll((-a, -b), (1, 2)) for a, b in _LINES]
    roughness = total((kernel - torch.stack(beside).amax(0) / 2).relu() * thin) / (mass + TINY)
    haze = mass * ramp(roughness, *_ROUGH)
    return normalised(kernel * density.square() / (density.square() + (_CLEARING * haze).square() + TINY))


def without_edge_blur(kernel: Tensor) -> Tensor:
    """Deconvolve kernels by the intrinsic blur of a sharp photograph, with Richardson-Lucy iterations.

    The latent image has ideal step edges, so the fitted kernel absorbs that blur and would oversharpen.
    """
    thin = kernel
    for _ in range(_THINNING_STEPS):
        thin = thin * _smoothed(kernel / (_smoothed(thin, _INTRINSIC_SIGMA) + 1e-9), _INTRINSIC_SIGMA)
    return normalised(thin)


def _smoothed(kernel: Tensor, sigma: float) -> Tensor:
    taps = gaussian(kernel.new_full((1,), sigma), 5)[None, None]
    return functional.conv2d(kernel[:, None], taps, padding=2)[:, 0]
