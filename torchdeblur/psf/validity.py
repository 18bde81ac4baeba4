"""Whether kernels are a blur that the solvers can undo."""

from torch import Tensor

from .._utils.errors import InputError
from .._utils.tracing import readable

# A PSF whose sum is below this fraction of its absolute sum is an oscillating pulse, and passes no mean.
LEAST_SUM = 0.1


def signed_psf_error(fraction: float) -> InputError:
    """The refusal of a PSF whose sum is this fraction of its absolute sum."""
    return InputError(
        f"the PSF sums to {fraction:.2g} of its absolute sum, and psf needs at least {LEAST_SUM}: its "
        "negative lobes cancel the rest, as those of an RF pulse or a dirty beam do, and these solvers need "
        "a blur that keeps the mean. RF data need td.ultrasound; a noisy PSF needs td.psf.prepare"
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
