"""JPEG's losses, computed for a whole batch on its device."""

import io
import math

import numpy as np
import PIL.Image
import torch
from torch import Tensor
from torch.nn import functional

from .._utils.checks import whole_number
from .._utils.conversions import as_float, as_tensor
from .._utils.devices import resident
from .._utils.errors import InputError
from .._utils.tracing import full_precision, readable

# Luma, blue difference and red difference from red, green and blue (JFIF).
_TO_YCC = ((0.299, 0.587, 0.114), (-0.168736, -0.331264, 0.5), (0.5, -0.418688, -0.081312))
_TO_RGB = ((1.0, 0.0, 1.402), (1.0, -0.344136, -0.714136), (1.0, 1.772, 0.0))
# A codec works in whole numbers and rounds an exact half away from zero. In floating point it is inexact.
_HALF = 0.5001


def jpeg(image: Tensor, quality: int | Tensor) -> Tensor:
    """What pictures hold after they are saved as JPEG and read back. No gradient passes through.

    It follows libjpeg's steps and tables in floating point, so a few coefficients round the other way.

    Args:
        image: Pictures whose white is 1. Values outside [0, 1] are clipped.
        quality: A whole number from 1 to 100, or one for each picture. Colour is kept at half the resolution,
            as most cameras keep it.

    Returns:
        The pictures, in steps of 1/255.

    Raises:
        ValueError: `quality` is outside its range, or there is not one for each picture.

    Shape:
        `(..., 3, H, W)` is colour, and any other `(..., H, W)` is grey.

    Examples:
        >>> import torch, torchdeblur as td
        >>> (255 * td.simulate.jpeg(torch.full((2, 2), 0.5), 90)).round()
        tensor([[128., 128.],
                [128., 128.]])
    """
    image = as_float("image", image)
    if image.ndim < 2 or not image.numel():
        raise InputError(f"image must hold pictures with rows and columns, got shape {tuple(image.shape)}")
    channels, (height, width) = 3 if image.shape[-3:-2] == (3,) else 1, image.shape[-2:]
    levels = (255 * image.detach().nan_to_num().clamp(0, 1)).round().reshape(-1, channels, height, width)
    steps = resident(image, _tables)[_qualities(quality, levels) - 1]
    levels = functional.pad(levels - 128, (0, -width % 16, 0, -height % 16), "replicate")
    with full_precision(image):
        if channels == 1:
            decoded = _quantised(levels, steps[:, 0])
        else:
            luma, chroma = _mixed(levels, _TO_YCC).split([1, 2], 1)
            chroma = _quantised(functional.avg_pool2d(chroma, 2).round(), steps[:, 1])
            chroma = chroma[..., : math.ceil(height / 2), : math.ceil(width / 2)]
            chroma = functional.interpolate(chroma, scale_factor=2, mode="bilinear").round()
            planes = [part[..., :height, :width] for part in (_quantised(luma, steps[:, 0]), chroma)]
            decoded = _mixed(torch.cat(planes, 1), _TO_RGB)
    return (decoded[..., :height, :width] + 128).reshape(image.shape) / 255


def _qualities(quality: int | Tensor, pictures: Tensor) -> Tensor:
    if not isinstance(quality, Tensor | list | tuple):
        return pictures.new_full((1,), whole_number("quality", quality, most=100), dtype=torch.long)
    each = as_tensor("quality", quality).flatten()
    if len(each) not in (1, len(pictures)):
        raise InputError(f"give one quality, or one for each of {len(pictures)} pictures, got {len(each)}")
    if readable(each) and not ((each >= 1) & (each <= 100) & (each % 1 == 0)).all():
        raise InputError(f"each quality must be a whole number from 1 to 100, got {each.tolist()}")
    return each.long().to(pictures.device)


def _mixed(levels: Tensor, matrix: tuple[tuple[float, ...], ...]) -> Tensor:
    return _bytes((resident(levels, tuple, matrix) @ levels.flatten(2)).reshape(levels.shape))


def _quantised(planes: Tensor, steps: Tensor) -> Tensor:
    """Round the cosine transform of each 8×8 block to multiples of `steps`, which is `(pictures, 64)`."""
    basis, steps = resident(planes, _block_transform), steps[:, None, None, None]
    blocks = planes.unflatten(3, (-1, 8)).unflatten(2, (-1, 8)).transpose(3, 4).flatten(4)
    multiples = blocks @ basis.T / steps
    blocks = ((multiples + _HALF * multiples.sign()).trunc() * steps) @ basis
    return _bytes(blocks.unflatten(4, (8, 8)).transpose(3, 4).reshape(planes.shape))


def _bytes(values: Tensor) -> Tensor:
    return (values + _HALF).floor().clamp(-128, 127)


def _block_transform() -> np.ndarray:
    cosines = np.cos(np.pi * np.outer(np.arange(8), np.arange(8) + 0.5) / 8)
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    return np.kron(cosines, cosines)


def _tables() -> list[list[list[int]]]:
    """The steps for luma and for chroma at each quality, as Pillow's codec writes them."""
    tables = []
    for quality in range(1, 101):
        file = io.BytesIO()
        PIL.Image.new("RGB", (1, 1)).save(file, "JPEG", quality=quality)
        written = PIL.Image.open(file).quantization  # type: ignore[attr-defined]
        tables.append([list(written[0]), list(written[1])])
    return tables
