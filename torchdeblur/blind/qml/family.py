"""From a restoration kernel to the blur that it undoes."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ... import psf as models
from ..._utils.batch import TINY, total
from ..._utils.search import vertex
from ...operators.centred import crop_circular, identity, resized
from ...operators.fourier import fast_size, from_spectrum, power, transfer_function
from ...psf.kernels import normalised

Family = Literal["lorentzian", "moffat", "gaussian"]

# The side of the paper's blur. A Lorentzian's tails do not converge, so it is part of the model.
PSF_SIZE = 31
# Widths are tried at this many points, evenly spaced in their logarithm.
_WIDTHS = 48
# A kernel whose sum is below this fraction of its absolute sum would multiply any noise by a thousand.
_VANISHING = 1e-3
# The least sum that is believed, as a fraction of the sum that the best Lorentzian calls for.
_LEAST_GAIN = 0.8


class _Model(NamedTuple):
    """A radial model, and the widths from next to no blur to where it has no stable inverse."""

    make: Callable[..., Tensor]
    narrowest: float
    widest: float


FAMILIES = {
    "lorentzian": _Model(models.lorentzian, 0.02, 2.0),
    "moffat": _Model(models.moffat, 0.3, 4.0),
    "gaussian": _Model(models.gaussian, 0.25, 1.5),
}


def fitted_blur(kernel: Tensor, family: str, size: int, support: int | None = None) -> Tensor:
    """The blur of a family, or of any for `"auto"`, that each restoration kernel undoes best, by the SIR.

    A kernel of a small `support` cannot undo a wide blur, which would bias the fit towards narrow ones. It is
    judged against the best that its support allows for each width.
    """
    if family != "auto":
        return _best_of(FAMILIES[family], kernel, size, support)[0]
    blurs, scores = map(
        torch.stack, zip(*(_best_of(one, kernel, size, support) for one in FAMILIES.values()), strict=True)
    )
    return blurs[scores.argmax(0), torch.arange(len(kernel), device=kernel.device)]


def _best_of(model: _Model, kernel: Tensor, size: int, support: int | None) -> tuple[Tensor, Tensor]:
    """One family's blur for each kernel, and how well the kernel undoes it."""
    first, spacing = math.log(model.narrowest), math.log(model.widest / model.narrowest) / (_WIDTHS - 1)
    places = torch.arange(_WIDTHS, dtype=kernel.dtype, device=kernel.device)
    shape = (fast_size(size + kernel.shape[-1]),) * 2
    blurs = transfer_function(model.make((first + spacing * places).exp()[:, None], size=size), shape)
    responses = torch.fft.irfft2(blurs * transfer_function(kernel, shape)[:, None], shape).square()
    concentration = responses[..., 0, 0] / (responses.sum((2, 3)) + TINY)
    if support is not None:
        concentration = concentration / _best_concentration(blurs, shape, support)
    return model.make((first + spacing * vertex(concentration)).exp(), size=size), concentration.amax(1)


def _best_concentration(blurs: Tensor, shape: tuple[int, ...], support: int) -> Tensor:
    """The largest fraction of the energy of blur ∗ w that a w of this side can put in the centre: bᵀR⁻¹b."""
    taps = crop_circular(from_spectrum(blurs, shape), (support, support)).flatten(1)[..., None]
    lags = crop_circular(from_spectrum(power(blurs), shape), (2 * support - 1,) * 2)
    matrix = lags.unfold(1, support, 1).unfold(2, support, 1).flip(1, 2).reshape(len(lags), support**2, -1)
    half = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix).L, taps, upper=False)
    return half.square().sum((1, 2))


def unit_sum(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Restoration kernels scaled to keep the brightness, or δ where the sum vanishes; and where it does not.

    A high-pass sparsifier leaves the sum almost free, and dividing by one that is too small multiplies the
    contrast. Of all our models the Lorentzian loses the most light to its tails, so its inverse has the
    least sum that is plausible. What a kernel lacks of that is added at its centre.
    """
    gain, delta = total(kernel), identity(kernel.shape[-1], kernel)
    blur = fitted_blur(kernel, "lorentzian", max(PSF_SIZE, kernel.shape[-1]))
    peak = total(kernel * resized(blur, kernel.shape[-2:]))
    mended = kernel + (_LEAST_GAIN * peak - gain).relu() * delta
    usable = total(mended) > _VANISHING * total(mended.abs())
    return torch.where(usable, mended / torch.where(usable, total(mended), 1), delta), usable


def inverse_blur(kernel: Tensor, size: int) -> Tensor:
    """The inverse of restoration kernels of sum 1, cut to `size` and made a PSF."""
    shape = (fast_size(2 * (size + kernel.shape[-1])),) * 2
    response = transfer_function(kernel, shape)
    # The inverse of a blur has a gain of at least 1, so the floor only touches a kernel that is none.
    inverse = response.conj() / power(response).clamp_min(0.25)
    return normalised(crop_circular(from_spectrum(inverse, shape), (size, size)))
