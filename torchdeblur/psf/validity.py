"""Whether kernels are a blur that the solvers can undo, and whether they lie where the solvers expect."""

import torch
from torch import Tensor

from .._utils.errors import InputError
from .._utils.tracing import readable
from .kernels import centre_of_mass

# A PSF whose sum is below this share of its absolute sum is an oscillating pulse, and passes no mean.
LEAST_SUM = 0.1
# A PSF is off centre if its centre of mass is further from its middle than this share of its side, and
# than this many pixels. Camera shake that was measured, and not centred, stays within that.
_OFF_CENTRE, _LEAST_OFFSET = 0.25, 3


def signed_psf_error(share: float) -> ValueError:
    """The refusal of a PSF whose sum is this share of its absolute sum."""
    return InputError(
        f"the PSF sums to {share:.2g} of its absolute sum, and psf needs at least {LEAST_SUM}: its negative "
        "lobes cancel the rest, as those of an RF pulse or a dirty beam do, and these solvers need a blur "
        "that keeps the mean. RF data need td.ultrasound, which is planned; a noisy PSF needs td.psf.prepare"
    )


def normalised_psf(psf: Tensor, dims: int) -> Tensor:
    """Kernels on the last `dims` axes, each divided by its sum."""
    if 0 in psf.shape[-dims:]:
        raise InputError(f"the PSF is empty: psf has shape {tuple(psf.shape)}")
    axes = tuple(range(-dims, 0))
    total = psf.sum(axes, keepdim=True)
    if readable(psf) and not (total > LEAST_SUM * (size := psf.abs().sum(axes, keepdim=True))).all():
        if not psf.isfinite().all():
            raise InputError("the PSF holds NaN or infinite values; psf must be finite")
        if not (total > -LEAST_SUM * size).all():
            raise InputError(f"the PSF sums to {total.min().item():.3g}; psf needs a sum above zero")
        raise signed_psf_error((total / size).min().item())
    return psf / total


def in_fft_order(kernels: Tensor) -> Tensor:
    """For kernels `(samples, *kernel)`: whether each peaks at index 0, and wraps round from there."""
    peak = kernels.flatten(1).amax(1)
    found = (kernels.flatten(1)[:, 0] == peak) & (max(kernels.shape[1:]) > 2 * _LEAST_OFFSET)
    for axis in range(1, kernels.ndim):
        line = kernels.movedim(axis, 1).reshape(len(kernels), kernels.shape[axis], -1)[..., 0]
        if line.shape[1] > 2:
            # A decay that starts at index 0 does not rise again at the far end.
            found = found & (line[:, -1] > line[:, 1] / 2) & (line[:, line.shape[1] // 2] < line[:, -1] / 2)
    return found


def far_off_centre(kernels: Tensor) -> Tensor:
    """For kernels `(samples, *kernel)`: the offset of each centre of mass if it is far, or else zeros."""
    offsets = centre_of_mass(kernels)
    limits = [max(_OFF_CENTRE * size, _LEAST_OFFSET) for size in kernels.shape[1:]]
    return offsets * (offsets.abs() > torch.tensor(limits).to(offsets)).any(1, keepdim=True)
