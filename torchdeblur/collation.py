"""Batches of images that each have a PSF, for a `DataLoader`."""

from collections.abc import Sequence
from typing import Any

import torch

from ._utils.conversions import as_tensor
from ._utils.errors import InputError
from .psf.forms import stack_kernels


def collate(samples: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
    """A `collate_fn` for samples `(y, psf)` or `(y, x, psf)`, whose PSFs may differ in size.

    Args:
        samples: Each is images `(C, *space)` or `(*space)`, and then a kernel, or one for each channel.

    Returns:
        The stacked images, and the kernels, padded about their centres, as a solver takes them for those
        images.

    Shape:
        Images `(B, C, *space)` come with kernels `(B, 1 or C, *kernel)`. Signals, and images without
        channels, come with a list of B kernels.

    Examples:
        >>> import torch, torchdeblur as td
        >>> samples = [(torch.rand(1, 32, 32), td.psf.gaussian(1, size)) for size in (7, 11)]
        >>> y, psf = next(iter(torch.utils.data.DataLoader(samples, 2, collate_fn=td.collate)))
        >>> tuple(psf.shape), tuple(td.Wiener(3)(y, psf).shape)
        ((2, 1, 11, 11), (2, 1, 32, 32))
    """
    if not samples or any(not isinstance(one, Sequence) or len(one) < 2 for one in samples):
        raise InputError("collate takes samples that are (y, psf) or (y, x, psf)")
    *fields, psfs = ([as_tensor("a sample", one) for one in field] for field in zip(*samples, strict=True))
    if any(one.shape != field[0].shape for field in fields for one in field):
        raise InputError(
            f"the images of a batch must have one shape, got {[tuple(one.shape) for one in fields[0]]}"
        )
    images, image = [torch.stack(field) for field in fields], fields[0][0]
    has_channels = psfs[0].ndim == image.ndim > 2 and all(len(one) in (1, len(image)) for one in psfs)
    # A first axis that is as long as a stack is deep belongs to its PSF, unless it has a picture's length.
    has_channels = has_channels and (image.ndim == 4 or len(psfs[0]) <= 4)
    kernels = stack_kernels(psfs, psfs[0].ndim - has_channels)
    if has_channels:
        return *images, kernels
    return *images, kernels[:, None] if image.ndim == psfs[0].ndim + 1 > 2 else list(kernels)
