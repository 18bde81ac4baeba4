"""Scores of a restoration kernel w against the blur it should undo, through g = blur ∗ w.

They are those of Bronstein, Bronstein, Zibulevsky and Zeevi (2005), who do not print the formulas. All
are invariant to scale and shift, which blind deconvolution leaves undetermined.
"""

from typing import Any

import torch
from torch import Tensor

from .._utils.checks import positive, whole_number
from .._utils.conversions import as_float, as_tensor
from .._utils.devices import moved
from .._utils.errors import InputError
from .fidelity import paired


def sir(psf: Any, kernel: Any = None) -> Tensor:
    """The signal-to-interference ratio in dB: the square of the peak of g, over the rest of its energy.

    Args:
        psf: The blur, on the last two axes.
        kernel: The restoration kernel, such as `Result.filter`. Without one, `psf` is taken as g, which
            scores the blurred image. The axes before the last two broadcast.

    Returns:
        The SIR of each sample in dB; infinite if g is an impulse.

    Raises:
        ValueError: `psf` or `kernel` is empty or has fewer than two axes.

    Shape:
        - psf, kernel: `(*batch, h, w)`, each of its own size.
        - Output: `(*batch,)`.

    References:
        Bronstein, Bronstein, Zibulevsky and Zeevi (2005),
        [Blind deconvolution of images using optimal sparse representations](https://scholar.google.com/scholar?q=Blind+deconvolution+of+images+using+optimal+sparse+representations)

    Examples:
        A first-order inverse reduces an echo of 0.1 to one of 0.01.

        >>> psf = [[1.0, 0.1]]
        >>> round(float(sir(psf))), round(float(sir(psf, [[1.0, -0.1]])))
        (20, 40)
    """
    energies = _energies(psf, kernel)
    return 10 * torch.log10(energies[..., 0] / energies[..., 1:].sum(-1))


def sir_inf(psf: Any, kernel: Any = None) -> Tensor:
    """SIR∞ in dB: the largest squared entry of g = psf ∗ kernel, over the second largest.

    Args:
        psf: The blur, on the last two axes.
        kernel: The restoration kernel, such as `Result.filter`. Without one, `psf` is taken as g.

    Returns:
        The SIR∞ of each sample, in dB. It is never below `sir`.

    Raises:
        ValueError: `psf` or `kernel` is empty or has fewer than two axes.

    Shape:
        - psf, kernel: `(*batch, h, w)`, each of its own size. The batch axes broadcast.
        - Output: `(*batch,)`.

    References:
        Bronstein, Bronstein, Zibulevsky and Zeevi (2005),
        [Blind deconvolution of images using optimal sparse representations](https://scholar.google.com/scholar?q=Blind+deconvolution+of+images+using+optimal+sparse+representations)

    Examples:
        Of two equal side lobes, `sir_inf` counts one and `sir` both.

        >>> psf = [[0.1, 1.0, 0.1]]
        >>> round(float(sir_inf(psf))), round(float(sir(psf)))
        (20, 17)
    """
    energies = _energies(psf, kernel)
    return 10 * torch.log10(energies[..., 0] / energies[..., 1:2].sum(-1))


def psir(estimate: Any, truth: Any, *, max_shift: int = 2, data_range: float = 1.0) -> Tensor:
    """The peak SIR in dB: the PSNR of an image after the best scale and the best integer shift.

    Args:
        estimate: The restored image, on the last two axes.
        truth: The sharp image.
        max_shift: The largest shift along each axis. A border of this width is excluded.
        data_range: The span of the truth's intensities.

    Returns:
        The peak SIR of each sample, in dB.

    Raises:
        ValueError: The image sizes differ, or `max_shift` excludes every pixel.

    Shape:
        - estimate, truth: `(*batch, H, W)`. The batch axes broadcast.
        - Output: `(*batch,)`.

    References:
        Bronstein, Bronstein, Zibulevsky and Zeevi (2005),
        [Blind deconvolution of images using optimal sparse representations](https://scholar.google.com/scholar?q=Blind+deconvolution+of+images+using+optimal+sparse+representations)

    Examples:
        A gain of 3 and a shift of one pixel leave the score unchanged.

        >>> truth = torch.eye(16)
        >>> estimate = truth + 0.01
        >>> round(float(psir(estimate, truth))), round(float(psir(3 * estimate.roll(1, 0), truth)))
        (40, 40)
    """
    estimate, truth = paired(estimate, truth, 2)
    reach = whole_number("max_shift", max_shift, 0)
    height, width = (length - 2 * reach for length in truth.shape[-2:])
    if min(height, width) < 1:
        raise InputError(f"max_shift={reach} leaves nothing of an image of shape {tuple(truth.shape)}")
    inner = truth[..., reach : reach + height, reach : reach + width]

    def error(top: int, left: int) -> Tensor:
        window = estimate[..., top : top + height, left : left + width]
        energy = window.square().sum((-2, -1), keepdim=True)
        gain = (window * inner).sum((-2, -1), keepdim=True) / torch.where(energy > 0, energy, 1)
        return (gain * window - inner).square().mean((-2, -1))

    corners = range(2 * reach + 1)
    least = torch.stack([error(top, left) for top in corners for left in corners]).amin(0)
    return 10 * torch.log10(positive("data_range", data_range) ** 2 / least)


def _energies(psf: Any, kernel: Any) -> Tensor:
    """The squares of g, largest first."""
    response = _plane("psf", psf)
    if kernel is not None:
        other = _plane("kernel", kernel)
        # A PSF is often left on the CPU, beside a kernel that was found on a device.
        device = response.device if other.is_cpu else other.device
        response, other = moved(response, device), moved(other, device)
        shape = [
            first + second - 1 for first, second in zip(response.shape[-2:], other.shape[-2:], strict=True)
        ]
        response = torch.fft.irfft2(torch.fft.rfft2(response, shape) * torch.fft.rfft2(other, shape), shape)
    return response.square().flatten(-2).sort(descending=True).values


def _plane(name: str, value: Any) -> Tensor:
    tensor = as_float(name, as_tensor(name, value))
    if tensor.ndim < 2 or not tensor.numel():
        raise InputError(f"{name} needs two axes that are not empty, got shape {tuple(tensor.shape)}")
    return tensor
