"""The kernels of several channels."""

from collections.abc import Sequence

import torch

from ...psf import Views


def stacked(kernels: Sequence[torch.Tensor]) -> torch.Tensor:
    """One kernel as it is, or several on a new first axis, padded to the largest."""
    return kernels[0] if len(kernels) == 1 else Views(list(kernels)).psfs
