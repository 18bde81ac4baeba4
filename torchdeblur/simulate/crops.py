"""Random crops of images of any sizes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._utils.checks import flag, positive, whole_number
from .._utils.conversions import as_float
from .._utils.errors import InputError
from .draws import Draws, Seed

# Windows come in this many sizes, so that those of one size are reduced together.
_ZOOMS = 5


def random_crops(
    images: Sequence[Tensor],
    shape: Sequence[int],
    *,
    zoom: float = 1.0,
    turn: bool = False,
    seed: Seed = None,
    device: Any = None,
) -> Tensor:
    """Cut one crop from each image. List an image several times for several crops of it.

    Args:
        images: Images `(..., *space)`, whose leading axes agree.
        shape: The shape of a crop, for the last two or more axes.
        zoom: Reduce the last two axes by a random factor from 1 down to this, as far as the image allows.
        turn: Flip the last two axes at random, and swap them if the crop is square.
        seed: A number or a CPU generator; without one, torch's global generators are used.
        device: Where the crops go; by default, where the first image is.

    Returns:
        The crops, `(len(images), ..., *shape)`.

    Raises:
        ValueError: There is no image, one is smaller than the crop, or their leading axes differ.

    Examples:
        >>> random_crops([torch.rand(3, 40, 60), torch.rand(3, 90, 70)], (32, 32), zoom=0.5).shape
        torch.Size([2, 3, 32, 32])
    """
    shape, images = tuple(whole_number("shape", n) for n in shape), [as_float("images", x) for x in images]
    if len(shape) < 2 or not images:
        raise InputError(f"crops need an image and two axes or more, got {len(images)} and the shape {shape}")
    if positive("zoom", zoom) > 1:
        raise InputError(f"zoom only reduces, and must be at most 1, got {zoom}")
    draws, dims = Draws(seed, device or images[0].device), len(shape)
    factors = torch.linspace(1, zoom, _ZOOMS).tolist()
    sizes = [(*shape[:-2], *(round(n / factor) for n in shape[-2:])) for factor in factors]
    choices = torch.rand(len(images), 1 + dims, generator=draws.generator, dtype=torch.float64).tolist()
    windows: dict[tuple[int, ...], dict[int, Tensor]] = defaultdict(dict)
    for index, (image, (which, *places)) in enumerate(zip(images, choices, strict=True)):
        space = image.shape[-dims:]
        if len(space) < dims or not _fits(shape, space) or image.shape[:-dims] != images[0].shape[:-dims]:
            wanted = (*images[0].shape[:-dims], *shape)
            raise InputError(f"image {index}, of shape {tuple(image.shape)}, holds no crop of shape {wanted}")
        possible = [size for size in sizes if _fits(size, space)]
        size = possible[int(which * len(possible))]
        window = image
        for axis, place in enumerate(places, -dims):
            window = window.narrow(axis, int(place * (space[axis] - size[axis] + 1)), size[axis])
        windows[size][index] = window.to(draws.device)
    crops = torch.cat([_reduced(torch.stack(list(group.values())), shape) for group in windows.values()])
    crops = crops[torch.tensor([index for group in windows.values() for index in group]).argsort()]
    if flag("turn", turn):
        down, across, swap = draws.chance(0.5, 3, len(crops), *[1] * (crops.ndim - 1))
        crops = torch.where(down, crops.flip(-2), crops)
        crops = torch.where(across, crops.flip(-1), crops)
        if shape[-2] == shape[-1]:
            crops = torch.where(swap, crops.mT, crops)
    return crops


def _fits(size: Sequence[int], space: Sequence[int]) -> bool:
    return all(k <= n for k, n in zip(size, space, strict=True))


def _reduced(windows: Tensor, shape: tuple[int, ...]) -> Tensor:
    if windows.shape[-2:] == shape[-2:]:
        return windows
    planes = windows.reshape(-1, 1, *windows.shape[-2:])
    small = functional.interpolate(planes, shape[-2:], mode="bicubic", antialias=True)
    # The filter overshoots at edges, which would make dark pixels negative.
    small = small.clamp(planes.amin((2, 3), keepdim=True), planes.amax((2, 3), keepdim=True))
    return small.reshape(*windows.shape[:-2], *shape[-2:])
