"""Whether kernels lie where the solvers expect: centred, and along the axes of the data."""

import torch
from torch import Tensor

from .._utils.axes import ends_in_colour
from .._utils.messages import warn
from .._utils.tracing import readable
from .kernels import centre_of_mass

# A PSF is off centre if its centre of mass is further from its middle than this fraction of its side, and
# than this many pixels. Camera shake that was measured, and not centred, stays within that.
_OFF_CENTRE, _LEAST_OFFSET = 0.25, 3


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


def centre_fft_order(psfs: Tensor, dims: int) -> Tensor:
    """Kernels on the last `dims` axes, of which those in FFT order are centred, with a warning.

    Where values cannot be read, as in an exported graph, they are centred all the same, with no warning.
    """
    if not psfs.numel():
        return psfs
    kernels = psfs.reshape(-1, *psfs.shape[-dims:])
    kernels = kernels if kernels.is_floating_point() else kernels.float()
    wrapped = in_fft_order(kernels)
    if readable(wrapped):
        if not wrapped.any():
            return psfs
        warn("the PSF is in FFT order, with its peak at index 0, and was centred")
    centred = kernels.roll([size // 2 for size in kernels.shape[1:]], list(range(1, dims + 1)))
    return torch.where(wrapped.reshape(-1, *[1] * dims), centred, kernels).reshape(psfs.shape)


def warn_if_off_centre(psfs: Tensor, dims: int) -> None:
    """Warn if the light of a kernel on the last `dims` axes is far from its centre."""
    if not readable(psfs) or not psfs.numel():
        return
    kernels = psfs.detach().reshape(-1, *psfs.shape[-dims:]).float()
    offsets = centre_of_mass(kernels)
    limits = [max(_OFF_CENTRE * size, _LEAST_OFFSET) for size in kernels.shape[1:]]
    offsets = offsets * (offsets.abs() > torch.tensor(limits).to(offsets)).any(1, keepdim=True)
    if offsets.any():
        offset = ", ".join(f"{value:+.0f}" for value in offsets[offsets.abs().sum(1).argmax()].tolist())
        warn(
            f"the PSF's light lies ({offset}) pixels from its centre at index size // 2, so the result is "
            "moved back by as much; td.psf.prepare(psf, centre=True) centres it"
        )


def warn_if_crosswise(frame: tuple[int, ...], kernel: tuple[int, ...]) -> None:
    """Warn if the PSF extends only along axes on which the frame does not."""
    if max(frame) > 1 < max(kernel) and all(1 in pair for pair in zip(frame, kernel, strict=True)):
        warn(f"a PSF of shape {kernel} lies across a frame of shape {frame}, and does nothing; transpose it")


def warn_of_kernel_stack(shape: tuple[int, ...], kernel: tuple[int, ...]) -> None:
    """Warn if three axes that are taken as a volume could be a kernel for each colour or image."""
    if len(kernel) != 3 or len(shape) < 3 or ends_in_colour(kernel):
        return
    message = f"a PSF of shape {kernel} is taken as a volume (spatial_dims=3 confirms that)"
    if len(shape) == 4 and shape[0] == kernel[0] > 1:
        message += (
            f"; give a list of kernels or the shape {(kernel[0], 1, *kernel[1:])} for one for each image"
        )
        if shape[1] == kernel[0]:
            message += ", and spatial_dims=2 for one for each channel"
        warn(message)
    elif shape[-3] == kernel[0] and ends_in_colour((*kernel[1:], kernel[0])):
        warn(f"{message}; if it is one for each colour, give spatial_dims=2")
