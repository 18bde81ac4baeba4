"""The weight of each pixel in a fit: zero where it is missing, and otherwise its relative precision."""

import torch
from torch import Tensor

from .._utils.batch import TINY, largest, quantile

# This fraction of the pixels, the least noisy, have the full weight of 1. If only the very best had, one
# pixel with a tiny variance would leave all others almost no weight, and every gradient step would stall.
FULL_WEIGHT = 0.2
# A variance may be this many times what photon noise explains before a Poisson solver trusts the pixel less.
# Without the allowance, weights would follow the noise in the counts, and bias the flux.
_ALLOWANCE = 2.0


def relative_to_largest(weight: Tensor) -> Tensor:
    """Weights `(samples, *space)`, each sample's divided by its largest."""
    top = largest(weight)
    return weight / torch.where(top > 0, top, 1)


def from_variance(variance: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The σ of a pixel of full weight, and each pixel's precision relative to that, which may pass 1.

    A variance of zero, as in the dark parts of a map made from counts, gets the full weight.
    """
    stated = valid & (variance > 0)
    deviation = torch.where(stated, variance, 1).sqrt()
    sigma = quantile(deviation, stated, FULL_WEIGHT)
    return sigma, torch.where(stated, (sigma / torch.maximum(deviation, 1e-3 * sigma)).square(), 1e6)


def beyond_photon_noise(weight: Tensor, counts: Tensor) -> Tensor:
    """Weights for a Poisson likelihood, from those for a Gaussian one.

    That likelihood already expects a variance in proportion to the counts. So only noise in excess of that
    lowers a weight, and neither a constant variance nor pure photon noise changes the result.
    """
    reference = quantile(weight * counts, weight > 0, 1 - FULL_WEIGHT)
    return (weight * (_ALLOWANCE * counts / (reference + TINY)).clamp_min(1)).clamp_max(1)
