"""The kernel given the latent image's edges: argmin ‖k ∗ edges − ∇y‖² with k ≥ 0, in a weighted norm.

The normal equations need only the correlations at the lags that a kernel spans, so they are solved on a grid
of twice the kernel's size, whatever the image's.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ..._utils.batch import total
from ...operators import Gradient
from ...operators.centred import crop_circular
from ...operators.fourier import fast_size, laplacian_response, power, transfer_function
from ...operators.iterative import Map, projected_gradients
from ...operators.morphology import dilated
from ...psf.kernels import project_simplex, recentred
from .pyramid import Level
from .rounds import thresholded

# An edge is used if more than this fraction of its blurred footprint is observed.
_LEAST_OBSERVED = 0.95
# The weight of ‖k‖², relative to the energy of the edges.
_RIDGE = 0.02
# Added to |OTF|² in the weights, or the zeros of a wrong kernel would hold themselves in place.
_LEAST_GAIN = 0.1
_PROJECTED_STEPS = 20


class Spectra(NamedTuple):
    """Of the edges that are used and of the gradients that they explain, `(B, crops, 2, ...)`; the OTF."""

    sharp: Tensor
    blurred: Tensor
    transfer: Tensor
    seen: Tensor


def spectra(level: Level, observed: Tensor, edges: Tensor, kernel: Tensor) -> Spectra:
    """What a fit needs. `seen` is true where an edge is used.

    Edges that blur into unobserved pixels were fitted to values imputed with the current kernel. They are
    removed from both sides of the fit, or they would bias it towards that kernel.
    """
    shape = observed.shape[-2:]
    transfer = transfer_function(kernel, shape)[:, None]
    seen = (irfft2(rfft2(level.mask) * transfer.conj(), shape) > _LEAST_OBSERVED).unsqueeze(2)
    sharp = rfft2(edges * seen)
    blurred = rfft2(Gradient.forward(observed.flatten(0, 1))).reshape(sharp.shape)
    return Spectra(sharp, blurred - transfer.unsqueeze(2) * (rfft2(edges) - sharp), transfer[:, 0], seen)


def searching_fit(level: Level, found: Spectra, start: Tensor, smoothness: Tensor, window: Tensor) -> Tensor:
    """The kernel of sum 1 anywhere in a boolean `window`. That sum leaves no room for a pedestal."""
    penalty = _RIDGE + smoothness * _laplacian(level, start)
    # Far enough below zero that the projection never keeps an entry outside the window.
    return _whitened(level, found, start, penalty, lambda k: project_simplex(torch.where(window, k, -1e3)))


def refining_fit(level: Level, found: Spectra, start: Tensor, smoothness: Tensor) -> Tensor:
    """The kernel within a pixel of `start`, and of any sum: a fixed one would cut off a faint trail."""
    near = dilated(start > 0, 1)
    return _whitened(level, found, start, smoothness * _laplacian(level, start), lambda k: k.relu() * near)


def _whitened(level: Level, found: Spectra, start: Tensor, penalty: Tensor, project: Map) -> Tensor:
    """Generalised least squares under a constraint.

    What the edges leave unexplained is mostly texture, blurred by the same kernel. Each frequency is weighted
    by the inverse of that residual's power, so that texture does not turn into specks in the kernel.
    """
    gain = power(found.transfer)
    residual = power(found.blurred - found.transfer[:, None, None] * found.sharp).sum((1, 2))
    texture = total(residual * gain) / total(gain.square())
    noise = (level.variance * total(level.mask))[:, 0] * level.laplacian
    normal, target, energy = _normal_equations(
        level, found, 1 / (texture * (gain + _LEAST_GAIN) + noise + 1e-6)
    )
    length = 1 / ((normal + penalty).amax((1, 2), keepdim=True) + 1e-3)
    matrix = _toeplitz((normal + penalty) * length, level.size)
    kernel = projected_gradients(matrix, target * length, start, _PROJECTED_STEPS, project)
    fits = (total(kernel) > 1e-3) & (energy > 1e-3)
    return recentred(thresholded(torch.where(fits, kernel, start), level))


def _normal_equations(level: Level, found: Spectra, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The matrix's frequency response and the right-hand side, both over the third: the edges' energy."""
    shape, size = level.observed.shape[-2:], level.size
    auto = crop_circular(irfft2(power(found.sharp).sum((1, 2)) * weight, shape), (2 * size - 1,) * 2)
    cross = irfft2((found.blurred * found.sharp.conj()).sum((1, 2)) * weight, shape)
    energy = auto[:, size - 1 : size, size - 1 : size] + 1e-6
    response = transfer_function(auto / energy, _grid(size)).real
    return response, crop_circular(cross, (size, size)) / energy, energy


def _grid(size: int) -> tuple[int, int]:
    return fast_size(2 * size - 1), fast_size(2 * size - 1)


def _laplacian(level: Level, like: Tensor) -> Tensor:
    return laplacian_response(like.new_empty(1, *_grid(level.size)))


def _toeplitz(response: Tensor, size: int) -> Map:
    return lambda kernel: irfft2(rfft2(kernel, _grid(size)) * response, _grid(size))[:, :size, :size]
