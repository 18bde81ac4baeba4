"""B-mode ultrasound images of a tissue phantom."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.checks import positive, whole_number
from .._utils.errors import InputError
from ..psf import gaussian
from .camera import blur
from .draws import Seed, generator

# The inclusions' radius and their offset from the centre, as fractions of the image's height and width.
_RADIUS = 0.15
_APART = 0.22
# The echo amplitude in the dark cyst and in the bright lesion, relative to the tissue.
_CYST = 0.1
_LESION = 2.5
# The amplitude that is shown as white: a bright speckle of the lesion.
_WHITE = 2 * _LESION


class Phantom(NamedTuple):
    """A clip of a phantom, with its truth.

    Attributes:
        frames: The images, `(T, H, W)`.
        echogenicity: The root mean square amplitude of the echo at each pixel, `(H, W)`; 1 in the tissue.
        cyst: True inside the dark inclusion, away from its boundary.
        lesion: True inside the bright inclusion, away from its boundary.
        tissue: True away from both.
    """

    frames: Tensor
    echogenicity: Tensor
    cyst: Tensor
    lesion: Tensor
    tissue: Tensor


def speckle_phantom(
    shape: Sequence[int] = (128, 128),
    *,
    frames: int = 1,
    axial: float = 1.5,
    lateral: float = 2.5,
    correlation: float = 0.95,
    dynamic_range: float | None = 50.0,
    iq: bool = False,
    seed: Seed = None,
) -> Phantom:
    """Fully developed speckle in tissue that holds a dark cyst and a bright lesion.

    Each pixel holds a complex Gaussian scatterer. As in a scanner, the beam blurs the complex echoes and
    the envelope is detected afterwards, so the frames are not a linear blur of any image.

    Args:
        shape: The height and width.
        frames: The length of the clip.
        axial: The standard deviation of the beam's Gaussian envelope along the vertical axis, in pixels.
        lateral: The same along the horizontal axis.
        correlation: The correlation of the scatterers between consecutive frames, from 0 to 1.
        dynamic_range: The decibels that are compressed into [0, 1], or `None` for the linear envelope.
        iq: Give the complex echoes as the frames, in place of their envelope.
        seed: A number or a CPU generator; without one, torch's global generator is used.

    Returns:
        A named tuple of the `frames`, the true `echogenicity` (the RMS echo amplitude, 1 in the tissue), and
            the boolean masks `cyst`, `lesion` and `tissue`.

    Raises:
        ValueError: `shape` is not two positive lengths, `correlation` is outside [0, 1], or another setting
            is not positive.

    Shape:
        - frames: `(frames, H, W)`.
        - echogenicity, cyst, lesion, tissue: `(H, W)`.

    References:
        Wagner et al. (1983),
        [Statistics of speckle in ultrasound B-scans](https://doi.org/10.1109/T-SU.1983.31404).

    Examples:
        The envelope is Rayleigh distributed, so its mean is 1.91 standard deviations.

        >>> phantom = speckle_phantom(frames=16, correlation=0, dynamic_range=None, seed=0)
        >>> envelope = phantom.frames[:, phantom.tissue]
        >>> round(float(envelope.mean() / envelope.std()), 1)
        1.9
    """
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise InputError(f"shape must be (height, width), got {shape!r}")
    height, width = (whole_number("shape", length) for length in shape)
    if positive("correlation", correlation, or_zero=True) > 1:
        raise InputError(f"correlation must be at most 1, got {correlation}")
    beam = gaussian((positive("axial", axial), positive("lateral", lateral)))

    # Pad the scene by the beam's support, so that the speckle statistics hold at the borders.
    rows, columns = (
        torch.arange(length + size - 1) - (length + size - 2) / 2
        for length, size in zip((height, width), beam.shape, strict=True)
    )
    radius = _RADIUS * min(height, width)
    to_cyst, to_lesion = (torch.hypot(rows.unsqueeze(1), columns + side * _APART * width) for side in (1, -1))
    amplitude = torch.where(to_cyst < radius, _CYST, torch.where(to_lesion < radius, _LESION, 1.0))

    parts = torch.randn(whole_number("frames", frames), 2, *amplitude.shape, generator=generator(seed))
    for index in range(1, frames):
        parts[index] = correlation * parts[index - 1] + math.sqrt(1 - correlation**2) * parts[index]
    echoes = blur(parts * amplitude, beam) / (2 * beam.square().sum()).sqrt()
    envelope = echoes.square().sum(1).sqrt()
    if dynamic_range is not None:
        decibels = 20 * (envelope / _WHITE).log10()
        envelope = (1 + decibels / positive("dynamic_range", dynamic_range)).clamp(0, 1)

    top, left = ((size - 1) // 2 for size in beam.shape)
    amplitude, to_cyst, to_lesion = (
        values[top : top + height, left : left + width] for values in (amplitude, to_cyst, to_lesion)
    )
    rim = min(2 * max(axial, lateral), radius / 2)
    tissue = torch.minimum(to_cyst, to_lesion) > radius + rim
    return Phantom(
        torch.complex(*echoes.unbind(1)) if iq else envelope,
        amplitude,
        to_cyst < radius - rim,
        to_lesion < radius - rim,
        tissue,
    )
