"""A photograph as an ordinary camera saves it."""

from typing import Any

from torch import Tensor

from .._utils import srgb
from .._utils.conversions import as_float
from .camera import blur, poisson_noise
from .compression import jpeg
from .draws import Seed


def photograph(
    scene: Tensor,
    psf: Any,
    *,
    photons: float | Tensor = 4000,
    quality: int | Tensor | None = 92,
    seed: Seed = None,
) -> Tensor:
    """Blur an sRGB scene in linear light, count its photons, clip at white, encode, and compress.

    Args:
        scene: The sharp picture, whose white is 1. Values above that are lights, which the camera clips.
        psf: A 2-D PSF. Borders are open, as in `blur`.
        photons: The expected count at white: a number, or one for each sample.
        quality: The JPEG's, or one for each picture; `None` for no compression and no rounding.
        seed: A number or a CPU generator; without one, the device's global generator is used.

    Returns:
        The picture, in sRGB.

    Shape:
        As for `blur` and `jpeg`.

    Examples:
        In linear light, an even mix of black and white is well above the middle grey:

        >>> import torch, torchdeblur as td
        >>> stripes = (torch.arange(33.0) % 2).expand(32, -1)
        >>> round(float(td.simulate.photograph(stripes, torch.ones(1, 2), seed=0).mean()), 2)
        0.74
    """
    light = blur(srgb.decode(as_float("scene", scene)), psf)
    picture = srgb.encode(poisson_noise(light, photons=photons, seed=seed).clamp_max(1))
    return picture if quality is None else jpeg(picture, quality)
