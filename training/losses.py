"""Losses between a batch of results and their truths, `(B, C, *space)`."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchdeblur import metrics
from torchdeblur._utils.checks import one_of

LossName = Literal["psnr", "mse", "l1", "ssim"]

# An error below this counts as none, so that a blank crop cannot take over the logarithmic loss.
_LEAST_ERROR = 1e-5


def decibels(image: Tensor, truth: Tensor, floor: float | Tensor = _LEAST_ERROR) -> Tensor:
    """Minus the mean PSNR, in which every noise level counts alike. `floor` is added to each mean square."""
    return 10 * torch.log10((image - truth).square().flatten(1).mean(1) + floor).mean()


def _dissimilarity(image: Tensor, truth: Tensor) -> Tensor:
    return 1 - metrics.ssim(image, truth).mean()


_LOSSES = {
    "psnr": decibels,
    "mse": nn.functional.mse_loss,
    "l1": nn.functional.l1_loss,
    "ssim": _dissimilarity,
}


def criterion(loss: Any) -> Callable[[Tensor, Tensor], Tensor]:
    """A loss by its name, or the caller's own. A module, such as a perceptual loss, is frozen."""
    if isinstance(loss, nn.Module):
        return loss.requires_grad_(False)
    return loss if callable(loss) else _LOSSES[one_of("loss", loss, _LOSSES)]  # type: ignore[return-value]
