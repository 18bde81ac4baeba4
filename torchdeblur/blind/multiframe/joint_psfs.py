"""The PSF step of the joint scheme: all PSFs of a group at once, on their support.

With qᵢ = Pᵢ/σᵢ and zᵢ = Yᵢ/σᵢ at each frequency of the frames' gradients, it minimises

    Σᵢ |qᵢX − zᵢ|² + γ Σᵢ<ⱼ |qᵢzⱼ − qⱼzᵢ|² / ‖q‖²

over PSFs that are non-negative and sum to 1. The divisor is taken from the previous iteration; it
whitens the noise of the cross-channel term. The problem is a quadratic whose blocks are
Toeplitz, so it is solved by FISTA through FFTs of twice the support's side, and never stored as a matrix.
"""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional

from ..._utils.batch import TINY
from ...operators.centred import crop_circular
from ...operators.fourier import fast_size, power
from ...operators.iterative import projected_gradients
from ...psf.kernels import project_simplex
from .burst import Weights
from .planes import laplacian, over_frames, over_plane
from .taper import tapered_gradients

_STEPS = 120
# γ at the first and the last iteration. The cross-channel term dominates while the latent image is poor.
_CROSS = (22.0, 1.3)
# Noise and model error both bias the cross-channel term towards wide PSFs. That bias also moves the estimate
# away from the no-blur solution, so only a fraction of each is cancelled, rising from the first value to the
# last.
_NOISE_CANCELLED = (0.5, 0.8)
_MISFIT_CANCELLED = (0.05, 0.9)
# The weights of the penalties on isolated entries and on the second moment, which suppress a diffuse
# pedestal, in units of a PSF's typical height Σp²; and the fraction of that height below which a
# neighbourhood counts as empty.
_SPARSITY = 0.02
_MOMENT = 0.4
_FAINT = 0.05
# The fraction of the iterations over which the model-error cancellation and the sparsity weight ramp up.
_RAMP = 0.6
# The inverse variance of a scene's gradients, for a contrast of 1. It keeps the divisor off zero.
_SMOOTHNESS = 60.0
# Damps the step, so that a PSF barely changes if its frame's gradient energy relative to the noise is below
# this.
_LEAST_CURVATURE = 1.0


def solve_psfs(
    psf: Tensor,
    transfer: Tensor,
    scene: Tensor,
    residual: Tensor,
    window: Tensor,
    precision: Tensor,
    noise: Tensor,
    contrast: Tensor,
    weights: Weights,
) -> Tensor:
    """The next PSFs of a group, `(B, T, h, w)`.

    Args:
        psf: The current PSFs.
        transfer: Their OTFs.
        scene: The spectrum of the latent image.
        residual: The frames minus the blurred latent image, and zero where they were not observed.
        window: The group's `taper`.
        precision: 1/σᵢ², for noise and the model's error together.
        noise: The variance of the noise alone.
        contrast: The standard deviation of a frame.
        weights: This step's factors.
    """
    grid, support = residual.shape[-2:], psf.shape[-2:]
    slope = laplacian(residual)
    edges, frames = tapered_gradients(scene, transfer, residual, window)
    weighted = precision * frames

    energy = over_frames(precision * power(frames))
    passed = over_frames(precision * power(transfer))
    first, last = _CROSS
    gamma = weights.cross * first * (last / first) ** weights.progress
    cross = gamma / (passed + _SMOOTHNESS * slope / contrast.square() + 1e-6)

    ramp = min(1.0, weights.progress / _RAMP)
    fitted = power(over_frames(weighted * transfer.conj())) / (passed + 1e-6 * over_frames(precision) + 1e-6)
    weighted_noise = precision * noise
    from_noise = (over_frames(weighted_noise) - weighted_noise) * over_plane(window.square()) * slope
    fraction = _MISFIT_CANCELLED[0] + ramp * (_MISFIT_CANCELLED[1] - _MISFIT_CANCELLED[0])
    of_noise = _NOISE_CANCELLED[0] + weights.progress * (_NOISE_CANCELLED[1] - _NOISE_CANCELLED[0])
    cancelled = fraction * (energy - fitted - from_noise) + of_noise * from_noise
    target = weighted * edges.conj() + cancelled * cross * precision * transfer
    target = crop_circular(irfft2(target.sum(2), s=grid), support)
    curvature = (precision * power(edges).mean((-2, -1), keepdim=True)).sum(2)
    target = target - weights.psf * curvature * _penalty_gradient(psf, ramp)

    small = [fast_size(2 * size - 1) for size in support]

    def short_lags(response: Tensor) -> Tensor:
        lags = crop_circular(irfft2(response, s=grid), small)
        return rfft2(lags.roll([-(size // 2) for size in small], (-2, -1)))

    own = short_lags((precision * (power(edges) + cross * energy)).sum(2))
    # A row at a time, to hold one image for each frame and not for each pair. The matrix is Hermitian.
    rows: list[Tensor] = []
    for i in range(psf.shape[1]):
        row = short_lags(((cross * weighted[:, i : i + 1]) * weighted[:, i:].conj()).sum(2))
        rows.append(torch.cat([*(above[:, i : i + 1].conj() for above in rows), row], 1))
    shared = torch.stack(rows, 1)
    length = 1 / (own.real.amax((-2, -1), keepdim=True) + _LEAST_CURVATURE)
    diagonal = torch.eye(psf.shape[1], dtype=psf.dtype, device=psf.device)[:, :, None, None]
    matrix = (own.unsqueeze(2) * diagonal - shared) * length.unsqueeze(2)

    def mapped(kernels: Tensor) -> Tensor:
        spectra = (matrix * rfft2(kernels, s=small).unsqueeze(1)).sum(2)
        return irfft2(spectra, s=small)[..., : support[0], : support[1]]

    def project(kernels: Tensor) -> Tensor:
        return project_simplex(kernels.flatten(0, 1)).view_as(kernels)

    return projected_gradients(mapped, target * length, psf, _STEPS, project)


def _penalty_gradient(psf: Tensor, ramp: float) -> Tensor:
    """The gradient of the sparsity and second-moment penalties."""
    height = over_plane(psf.square())
    nearby = functional.avg_pool2d(psf, 3, 1, 1)
    rows, columns = ((torch.arange(n, device=psf.device).to(psf) - n // 2) / n for n in psf.shape[-2:])
    moment = rows.square().unsqueeze(1) + columns.square()
    return height * (_SPARSITY * ramp / (1 + nearby / (_FAINT * height + TINY)) + _MOMENT * moment)
