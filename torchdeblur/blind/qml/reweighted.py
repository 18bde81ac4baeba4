"""The reweighted form: a few steps of weighted least squares on a small kernel w whose centre stays 1.

With u = w ∗ t ∗ y for each sparsifying kernel t, the objective is

    −mean log|DFT w| + Σₜ shareₜ · (1 / p) log mean (ε + u²)^(p/2)

The steps are smooth and have no line search, so their gradients can train t and the penalty.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.batch import TINY, root, total
from ...core.stacks import Stack
from ...noise import details, robust_sigma
from ...operators.centred import crop_circular, identity
from ...operators.fourier import from_spectrum, power, transfer_function
from ...priors.newton import mirrored
from ...priors.sparsifier_bank import Penalty, SparsifierBank

# Normalised differences below this are rounding errors of floating point.
_FLAT = 1e-5
# Under a blur that QML can undo, an image's finest detail has at most this fraction of the power of the
# detail that is twice as coarse.
_GRAIN = 0.25
# The estimate of the noise's variance can be this fraction too high where there is only rounding. The filter
# is sensitive to that, and rounding is known exactly.
_ESTIMATE_ERROR = 0.3
# The side of the grid on which log|DFT w| is averaged, as a multiple of w's.
_GRID = 4
# These keep the logarithm's gradient and the least-squares system bounded.
_LEAST_POWER, _RIDGE = 1e-4, 1e-3
# The ℓ1 norm of a step is at most this.
_LONGEST_STEP = 0.3
# Products of patches are summed over strips of about this many values, which bounds their memory.
_STRIP = 2**22


class Detail(NamedTuple):
    """The responses of a bank, with the axes `(B, kernels, C, H, W)`.

    Attributes:
        values: t ∗ y, at a mean magnitude of 1.
        weight: The weight in a mean of each pixel of w ∗ t ∗ y. It is zero near a hole, and where the image
            is constant, as in a black surround, which says nothing of the blur.
        noise: The spectrum of the noise in `values`, `(B, kernels, grid, grid)`.
    """

    values: Tensor
    weight: Tensor
    noise: Tensor

    @staticmethod
    def of(images: Stack, bank: SparsifierBank, size: int, boundary: str) -> tuple["Detail", Tensor, Tensor]:
        """The detail for a w of this side; and each image's valid pixels and those with detail, counted."""
        observed, mask, reach = images.observed, images.mask, bank.size + size - 1
        sigma = images.sigma.mean(1) if images.sigma_given else _noise_after_blur(observed, mask)
        if boundary == "periodic" and min(observed.shape[-2:]) >= reach:
            observed, mask = (functional.pad(one, (0, reach - 1) * 2, "circular") for one in (observed, mask))
        short = (0, max(0, reach - observed.shape[-1]), 0, max(0, reach - observed.shape[-2]))
        observed, mask = functional.pad(observed, short), functional.pad(mask, short)
        valid = 1 - _largest_near(1 - mask.detach(), reach)
        useful = valid * (
            _largest_near(observed.detach(), reach) + _largest_near(-observed.detach(), reach) > _FLAT
        )
        weight = (useful / total(useful).clamp_min(1)).unsqueeze(1)

        values, edge = bank(observed).movedim(2, 1), size // 2
        level = _mean(values[..., edge:-edge, edge:-edge].abs(), weight) + _FLAT
        response = torch.fft.fft2(bank.kernel.to(values), (_GRID * max(size, bank.size // 2),) * 2)
        noise = (sigma[:, None] / level[..., 0]).square() * power(response)
        return Detail(values / level, weight, noise), total(valid)[:, 0], total(useful)[:, 0]


def _noise_after_blur(observed: Tensor, mask: Tensor) -> Tensor:
    """The noise that was added to each blurred image, `(B, 1, 1)`. It is at least that of rounding.

    A high-pass estimate alone would count the image's own grain. But the blur has acted on that, so it is
    far stronger an octave lower, where noise is just the same.
    """
    planes, valid = observed.flatten(0, 1), mask.expand_as(observed).flatten(0, 1)
    finest, coarser = (
        robust_sigma(details(planes[:, ::step, ::step], valid[:, ::step, ::step])).square() for step in (1, 2)
    )
    white = ((finest - _GRAIN * coarser) / (1 - _GRAIN)).unflatten(0, observed.shape[:2]).mean(1)
    rounding = _rounding_step(observed, mask).square() / 12
    return root(rounding + (white - (1 + _ESTIMATE_ERROR) * rounding).relu())


def _rounding_step(observed: Tensor, mask: Tensor) -> Tensor:
    """The least difference between neighbours that differ: one grey level, for rounded data."""
    gaps = (observed - observed.roll(1, -1)).abs()
    counted = (gaps > _FLAT) & (mask * mask.roll(1, -1) > 0)
    return torch.where(counted, gaps, torch.inf).amin((1, 2, 3)).nan_to_num(0, 0)[:, None, None]


def direction(detail: Detail, kernel: Tensor, penalty: Penalty, symmetric: bool) -> tuple[Tensor, Tensor]:
    """The least-squares step from kernels `(B, k, k)`, and the gradient."""
    size, source = kernel.shape[-1], _filtered(detail.values, kernel)
    energy = _energy(detail, source, kernel, penalty)
    weight = detail.weight * (energy.log() * (_each(penalty.exponent) / 2 - 1)).exp()
    # At this scale wᵀAw = 1 for each t, as for any objective that does not depend on the scale of w.
    weight = weight / (_mean(source.square(), weight) + TINY**0.5)
    matrices, grid = _patch_products(detail.values, weight, size), detail.noise.shape[-2:]
    slopes = (matrices @ kernel.flatten(1)[:, None, :, None]).unflatten(2, (size, size))[..., 0]
    # Noise was added after the blur and makes the image look sharp, so its part of A is taken out.
    response = transfer_function(kernel, grid)
    noise = crop_circular(
        torch.fft.irfft2(detail.noise[..., : grid[1] // 2 + 1] * response[:, None], grid), (size, size)
    )
    noise = noise * weight.sum((2, 3, 4))[..., None, None]
    noisy = (noise * kernel[:, None]).sum((2, 3), keepdim=True)
    slopes = slopes + penalty.correction[:, None, None] * (noisy * slopes - noise) / (1 + noisy)

    inverse = crop_circular(from_spectrum(response / (power(response) + _LEAST_POWER), grid), (size, size))
    matrix, gradient = ((values * penalty.weight[:, None, None]).sum(1) for values in (matrices, slopes))
    gradient = gradient - inverse
    free = 1 - identity(size, kernel).flatten()
    gradient = (mirrored(gradient) if symmetric else gradient) * free.view(size, size)
    factor = torch.linalg.cholesky_ex(matrix * free * free[:, None] + (1 - free + _RIDGE).diag_embed()).L
    half = torch.linalg.solve_triangular(factor, gradient.flatten(1)[..., None], upper=False)
    step = -torch.linalg.solve_triangular(factor.mT, half, upper=True).reshape(kernel.shape)
    return mirrored(step) if symmetric else step, gradient


def capped(length: Tensor, step: Tensor) -> Tensor:
    """`length`, shortened where the step would be too long."""
    return length * _LONGEST_STEP / (length * total(step.abs())).clamp_min(_LONGEST_STEP)


def objective(detail: Detail, kernel: Tensor, penalty: Penalty) -> Tensor:
    """The objective of each sample."""
    energy, exponent = (
        _energy(detail, _filtered(detail.values, kernel), kernel, penalty),
        _each(penalty.exponent),
    )
    each = (_mean(energy ** (exponent / 2), detail.weight) + TINY).log() / exponent
    gain = (power(torch.fft.fft2(kernel, detail.noise.shape[-2:])) + _LEAST_POWER).log().mean((1, 2)) / 2
    return (each.flatten(1) * penalty.weight).sum(1) - gain


def _energy(detail: Detail, source: Tensor, kernel: Tensor, penalty: Penalty) -> Tensor:
    """ε + u²."""
    passed = power(torch.fft.fft2(kernel, detail.noise.shape[-2:]))[:, None]
    noise = (detail.noise * passed).mean((2, 3))[..., None, None, None]
    floor = (_each(penalty.softness) * _mean(source.abs(), detail.weight)).square() + _each(
        penalty.noise
    ) * noise
    return source.square() + floor + _FLAT**2


def _filtered(values: Tensor, kernel: Tensor) -> Tensor:
    """The valid convolution of each sample with its kernel."""
    size = kernel.shape[-1]
    height, width = (length - size + 1 for length in values.shape[-2:])
    taps, source = kernel.flip(1, 2).flatten(1)[..., None, None, None, None], values.new_zeros(())
    for index, tap in enumerate(taps.unbind(1)):
        top, left = divmod(index, size)
        source = torch.addcmul(source, tap, values[..., top : top + height, left : left + width])
    return source


def _patch_products(values: Tensor, weight: Tensor, size: int) -> Tensor:
    """Σ weight · z[n − i] · z[n − j], as `(B, kernels, k², k²)`."""
    height, width = weight.shape[-2:]
    rows, products = max(1, _STRIP // (values[0, :, :, 0].numel() * size**2)), values.new_zeros(())
    for first in range(0, height, rows):
        local = weight[..., first : first + rows, :]
        shifted = [
            values[..., first + top : first + top + local.shape[-2], left : left + width]
            for top in reversed(range(size))
            for left in reversed(range(size))
        ]
        patches = torch.stack(shifted, 2).flatten(3)
        products = products + (patches * local.flatten(2).unsqueeze(2)) @ patches.mT
    return products


def _largest_near(values: Tensor, side: int) -> Tensor:
    return values.unfold(-2, side, 1).amax(-1).unfold(-1, side, 1).amax(-1)


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    return (values * weight).sum((2, 3, 4), keepdim=True)


def _each(values: Tensor) -> Tensor:
    """A number for each kernel, shaped to broadcast against the detail."""
    return values[:, None, None, None]
