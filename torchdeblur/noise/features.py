"""What the noise rule is told of a batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import average, total
from .bands import SPECTRAL_FEATURES, Normalised, spectral_features
from .estimation import noise_level, scale_of
from .sparsity import SPATIAL_FEATURES, spatial_features

FEATURES = SPECTRAL_FEATURES + SPATIAL_FEATURES + 1


class Evidence(NamedTuple):
    """For each sample: the features, standard deviation, measured noise and count of suspect pixels."""

    features: Tensor
    deviation: Tensor
    noise: Tensor
    suspected: Tensor


def gather_evidence(
    image: Tensor, mask: Tensor, psf: Tensor, suspect: Tensor | None = None, *, found: bool = False
) -> Evidence:
    """The evidence of a batch `(samples, *space)`, whatever its scale and offset.

    Args:
        image: The data, which are finite.
        mask: 1 at the valid pixels, and 0 elsewhere.
        psf: Kernels `(samples or 1, *kernel)` of sum 1.
        suspect: True at the valid pixels that the inspection would mask.
        found: Whether the PSF was found from these data, and so fits them better than it deserves.
    """
    suspect = torch.zeros_like(mask, dtype=torch.bool) if suspect is None else suspect
    mask = (mask * ~suspect).expand_as(image)
    image = image - average(image, mask)
    scale = scale_of(image, mask)
    image = image / scale
    data = Normalised.of(image * mask, mask, psf, noise_level(image * mask, mask, strict=False))
    spatial = spatial_features(
        data, tuple(psf.shape[1:]), (image / data.deviation * suspect).clamp(-1e4, 1e4)
    )
    features = [spectral_features(data), spatial, torch.full_like(spatial[:, :1], found)]
    deviation = (data.deviation * scale).flatten()
    suspected = total(suspect.to(image)).flatten().expand(len(image))
    noise = data.noise.flatten() * deviation
    return Evidence(torch.cat(features, 1).nan_to_num(0, 0, 0), deviation, noise, suspected)
