"""The Fourier scheme: Newton steps at each frequency, each followed by a denoiser and a projection.

After Rabbani, "Deblurring of ultrasonic images based on iterative gradient algorithm, anisotropic window
and complex wavelet-based denoising". The energy is

    Σᵢ ‖pᵢ∗x − yᵢ‖²/σᵢ² + γ₁‖x‖² + γ₂ Σᵢ ‖pᵢ‖² + γ₃ Σᵢⱼ βᵢⱼ ‖pᵢ∗yⱼ − pⱼ∗yᵢ‖².
"""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ..._utils.batch import TINY
from ..._utils.tracing import has_values, no_host_reads
from ...operators.centred import crop_circular
from ...operators.fourier import power
from ...psf.kernels import centre_of_mass, shifted
from .burst import Burst, Group, Weights, summed
from .planes import laplacian, over_frames, over_plane, transfers
from .taper import taper, tapered_gradients

USUAL_ITERATIONS = 100

# γ₁ for a contrast of 1, which makes it about 50 for a photograph in [0, 1]. γ₂ is the pixel count.
_IMAGE = 2.8
# γ₃.
_CROSS = 0.3
# While the frames disagree, the cross-channel term spreads the PSFs into a haze over the whole support,
# in which they drift and from which they may not return. So γ₃ rises from zero over this fraction of the run.
_WARM_UP = 0.3
# For this fraction of the run, the PSFs are also kept centred and cleared of haze.
_GUIDED = 0.5
# The haze is the level below which this fraction of a PSF's entries lie.
_EMPTY = 0.25


class State(NamedTuple):
    image: Tensor
    psfs: tuple[Tensor, ...]
    windows: tuple[Tensor, ...]


def init(burst: Burst, psf_size: tuple[int, ...]) -> State:
    """The frames' mean, and the PSFs that the burst came with."""
    windows = tuple(taper(group, psf_size) for group in burst.groups)
    return State(burst.mean, tuple(group.psf for group in burst.groups), windows)


def step(burst: Burst, state: State, weights: Weights, solver: Any) -> State:
    """The PSFs, then the image, with the solver's relaxation and denoisers. The first step keeps the PSFs."""
    relaxation = solver.relaxation(state.image)
    grid, scene = burst.canvas.shape, rfft2(state.image)
    psfs, passed = [], weights.image * _IMAGE / burst.contrast.square()
    # γ₁ pulls towards the mean, not towards black, so that the flux is kept at any noise level.
    target = passed * rfft2(burst.mean.mean((-2, -1), keepdim=True).expand_as(burst.mean))
    drift = centre_of_mass(summed(state.psfs).squeeze(1))
    for group, psf, window in zip(burst.groups, state.psfs, state.windows, strict=True):
        blur = transfers(psf, grid)
        if burst.blind and not weights.first:
            residual = torch.addcmul(group.observed, group.mask, irfft2(blur * scene, s=grid), value=-1)
            group = _with_error(group, residual)
            spectra = tapered_gradients(scene, blur, residual, window)
            newton = _newton_transfers(group, psf, blur, *spectra, weights)
            raw = crop_circular(irfft2(blur + relaxation * (newton - blur), s=grid), psf.shape[-2:])
            smooth = _denoised(solver.psf_denoiser, raw.squeeze(2))
            psf = project_psfs(_guided(smooth, drift) if weights.progress < _GUIDED else smooth, psf)
            blur = transfers(psf, grid)
        psfs.append(psf)
        # What was not observed is taken from the model, so that each frequency is a problem of its own.
        frames = rfft2(torch.addcmul(group.observed, 1 - group.mask, irfft2(blur * scene, s=grid)))
        precision = group.present / group.variance
        target = target + over_frames(precision * blur.conj() * frames)
        passed = passed + over_frames(precision * power(blur))
    image = state.image + relaxation * (irfft2(target / passed, s=grid) - state.image)
    # Where the frames themselves go below zero, as with the sky taken off, the image may follow.
    floor = burst.mean.amin((-2, -1), keepdim=True).clamp_max(0) * 2
    return State(_denoised(solver.image_denoiser, image).clamp_min(floor), tuple(psfs), state.windows)


def _with_error(group: Group, residual: Tensor) -> Group:
    """The group with the model's error counted as noise. Without that, real photographs diverge."""
    pixels = over_plane(group.mask)
    error = over_frames(over_plane(residual.square()) - pixels * group.variance) / (over_frames(pixels) + 1)
    return group._replace(variance=group.variance + error.relu())


def project_psfs(psf: Tensor, last: Tensor) -> Tensor:
    """Non-negative and of sum 1. A PSF of which nothing is left, for want of data, stays as it was."""
    psf = psf.relu() + 1e-6 * last
    return psf / over_plane(psf)


def _guided(psf: Tensor, drift: Tensor) -> Tensor:
    """The PSFs less their haze, and moved back by their common `drift`, `(B, 2)`."""
    ordered = psf.flatten(2).sort(2).values
    clear = psf - ordered[..., int(_EMPTY * ordered.shape[2]), None, None].relu()
    return shifted(clear.flatten(0, 1), -drift.repeat_interleave(psf.shape[1], 0)).view_as(psf)


def _newton_transfers(
    group: Group, psf: Tensor, blur: Tensor, scene: Tensor, frames: Tensor, weights: Weights
) -> Tensor:
    """The transfer function that minimises the energy for each frame, with all else fixed."""
    # βᵢⱼ is the inverse variance of the noise in pᵢ∗yⱼ − pⱼ∗yᵢ. Axes: burst, i, j, channel.
    variance, present = group.variance.flatten(2), group.present.flatten(2)
    one_way = variance.unsqueeze(2) * over_plane(psf.square()).transpose(1, 2)
    others = 1 - torch.eye(psf.shape[1], dtype=psf.dtype, device=psf.device).unsqueeze(2)
    beta = others * present.unsqueeze(1) * present.unsqueeze(2) / (one_way + one_way.transpose(1, 2) + TINY)
    beta = weights.cross * _CROSS * min(1.0, weights.progress / _WARM_UP) * beta

    def from_others(values: Tensor) -> Tensor:
        return torch.einsum("bijc,bjchw->bichw", beta.to(values.dtype), values)

    precision = group.present / group.variance
    # The spectra are those of gradients, so γ₂ is filtered alike.
    gamma = weights.psf * (over_plane(group.mask) * laplacian(group.mask) + 1e-3)
    target = frames * (precision * scene.conj() + from_others(blur * frames.conj()))
    curvature = precision * power(scene) + from_others(power(frames)) + gamma
    return target.sum(2, keepdim=True) / curvature.sum(2, keepdim=True)


def _denoised(denoiser: Any, planes: Tensor) -> Tensor:
    if denoiser is False:
        return planes
    # The planes are our own, and a denoiser's checks of them would make the host wait at every step.
    with no_host_reads() if has_values(planes) else contextlib.nullcontext():
        return denoiser(planes)
