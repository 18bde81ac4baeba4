"""A clip's frames one by one, and the window of neighbours round each."""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.conversions import as_float
from ..._utils.errors import InputError
from ...core.inputs import like_image, noise_levels, valid_pixels


class VideoFrame(NamedTuple):
    """One frame of each clip `(B, C, H, W)`, less its background, with what was said about it."""

    image: Tensor
    valid: Tensor
    sigma: Tensor | None


def described(given: Tensor, sigma: Any, mask: Any, background: Any) -> VideoFrame:
    """Frames of any shape less their background, with a mask and a noise level of as many axes."""
    image = as_float("frames", given)
    if background is not None:
        image = image - like_image("background", background, image)
    valid = valid_pixels(image, mask)
    valid = torch.ones_like(image, dtype=torch.bool) if valid is None else valid
    level = None if sigma is None else noise_levels(sigma, tuple(image.shape[:-2]), image)[..., None, None]
    return VideoFrame(torch.where(image.isfinite(), image, 0), valid, level)


def windows(
    frames: Iterator[VideoFrame], before: int, after: int
) -> Iterator[tuple[list[VideoFrame], int, bool]]:
    """For each frame: its window, its place in that, and whether the window has just moved on by one."""
    length = before + after + 1
    window = deque(itertools.islice(frames, length), length)
    if len(window) < 2:
        raise InputError(
            f"a clip needs at least two frames, got {len(window)}; use td.deblur on a single image"
        )
    for place in range(min(before + 1, len(window))):
        yield list(window), place, False
    for frame in frames:
        window.append(frame)
        yield list(window), before, True
    for place in range(before + 1, len(window)):
        yield list(window), place, False
