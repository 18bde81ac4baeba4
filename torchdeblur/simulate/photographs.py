"""A photograph as an ordinary camera saves it."""

import io
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor

from .._utils import srgb
from .._utils.checks import as_float, whole_number
from .._utils.errors import InputError
from .camera import Seed, blur, poisson_noise


def jpeg(image: Tensor, quality: int) -> Tensor:
    """Save pictures as JPEG and read them back. No gradient passes through.

    Args:
        image: Pictures whose white is 1. Values outside [0, 1] are clipped.
        quality: From 1 to 100. Colour is kept at half the resolution, as most cameras keep it.

    Returns:
        What the files hold.

    Raises:
        ValueError: `quality` is outside its range.

    Shape:
        `(..., 3, H, W)` is colour, and any other `(..., H, W)` is grey.

    Examples:
        >>> import torch, torchdeblur as td
        >>> (255 * td.simulate.jpeg(torch.full((2, 2), 0.5), 90)).round()
        tensor([[128., 128.],
                [128., 128.]])
    """
    image = as_float("image", image)
    if whole_number("quality", quality) > 100:
        raise InputError(f"quality must be at most 100, got {quality}")
    channels = 3 if image.shape[-3:-2] == (3,) else 1
    levels = (255 * image.detach().clamp(0, 1)).round().byte().cpu().reshape(-1, channels, *image.shape[-2:])
    pictures = []
    for picture in levels.movedim(1, -1).squeeze(-1).numpy():
        file = io.BytesIO()
        PIL.Image.fromarray(picture).save(file, "JPEG", quality=quality, subsampling="4:2:0")
        pictures.append(torch.from_numpy(np.atleast_3d(np.array(PIL.Image.open(file)))))
    return torch.stack(pictures).movedim(-1, 1).reshape(image.shape).to(image) / 255


def photograph(
    scene: Tensor, psf: Any, *, photons: float = 4000, quality: int | None = 92, seed: Seed = None
) -> Tensor:
    """Blur an sRGB scene in linear light, count its photons, clip at white, encode, and compress.

    Args:
        scene: The sharp picture, whose white is 1. Values above that are lights, which the camera clips.
        psf: A 2-D PSF. Borders are open, as in `blur`.
        photons: The expected count at white.
        quality: The JPEG's; `None` for no compression and no rounding.
        seed: A number or a CPU generator; without one, the noise comes from torch's global generator.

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
