"""Training a solver end to end against sharp images."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torchdeblur as td
from torchdeblur._utils.checks import flag, positive
from torchdeblur._utils.devices import has_bfloat16
from torchdeblur._utils.errors import InputError
from torchdeblur.noise import scale_of
from torchdeblur.priors import ColourDenoiser
from torchdeblur.priors.denoiser import set_precision
from torchdeblur.simulate.draws import Draws, seeded

from .camera import restored_picture
from .examples import CameraPictures, Example, Pictures
from .losses import LossName, criterion, decibels
from .optimiser import WEIGHT_DECAY, Muon
from .tasks import SolverTask

# The noise levels that a denoiser meets inside `UnrolledNet`, in normalised units.
_LEVELS = (0.004, 0.35)
# An error below this fraction of the noise counts as none, so that smooth crops do not take over the loss.
_NEGLIGIBLE = 0.08


class Restoration(SolverTask):
    """Train any solver end to end, against the sharp images.

    Args:
        solver: A module with parameters, called with the PSF unless its `psf_use` is `"never"`.
        learning_rate: For an algorithm's constants. It falls linearly to zero after a short rise.
        network_rate: For a denoiser's weights.
        denoiser_share: The fraction of the steps, at the start, that train the denoiser of an `UnrolledNet`
            alone. These cost an eighth of a step through the solver.
        bfloat16: Run that denoiser in bfloat16 while training. By default it does if the hardware has it.
        train_luma: False keeps the grey network of a `ColourDenoiser` as it is.
        loss: `"psnr"`, `"mse"`, `"l1"`, `"ssim"`, or any module or function `loss(image, truth)`. The
            validation score is the PSNR for the first, and minus the loss for any other.
        weight_decay: For a denoiser's inner weights. Long runs want more of it.

    Shape:
        Its call takes images `(B, C, *space)` and their PSFs `(B, 1, *kernel)`.

    References:
        [Monga, Li and Eldar (2021)](https://arxiv.org/abs/1912.10557)

    Examples:
        >>> import torchdeblur as td
        >>> task = Restoration(td.AALR(12, exponent=1.5, learnable=True))
        >>> [(name, tuple(value.shape)) for name, value in task.named_parameters()]
        [('solver.exponent.change', (12,))]
    """

    def __init__(
        self,
        solver: nn.Module,
        learning_rate: float = 0.02,
        *,
        network_rate: float = 0.005,
        denoiser_share: float = 0.0,
        bfloat16: bool | None = None,
        train_luma: bool = True,
        loss: LossName | nn.Module | Callable[[Tensor, Tensor], Tensor] = "psnr",
        weight_decay: float = WEIGHT_DECAY,
    ) -> None:
        super().__init__(solver, learning_rate, network_rate)
        if (denoiser_share or bfloat16) and not isinstance(solver, td.UnrolledNet):
            raise InputError(f"denoiser_share and bfloat16 need an UnrolledNet, got {type(solver).__name__}")
        self.use_bfloat16 = None if bfloat16 is None else flag("bfloat16", bfloat16)
        self.criterion, self.weight_decay = (
            criterion(loss),
            positive("weight_decay", weight_decay, or_zero=True),
        )
        self.loss_name = loss if isinstance(loss, str) else None
        self.unit = "dB" if loss == "psnr" else "(minus the loss)"
        self.denoiser_share = positive("denoiser_share", denoiser_share, or_zero=True)
        self.train_luma = flag("train_luma", train_luma)
        self._hold_luma()

    def settings(self) -> dict[str, Any]:
        return super().settings() | ({"loss": self.loss_name} if self.loss_name else {})

    def start_from(self, module: nn.Module) -> None:
        super().start_from(module)
        self._hold_luma()

    def _hold_luma(self) -> None:
        for network in self.solver.modules():
            if isinstance(network, ColourDenoiser):
                network.luma.requires_grad_(self.train_luma)

    def configure_optimizers(self) -> Any:
        configured = super().configure_optimizers()
        for part in getattr(configured["optimizer"], "parts", ()):
            if isinstance(part, Muon):
                part.param_groups[0]["weight_decay"] = self.weight_decay
        return configured

    def loss(self, batch: Example) -> Tensor:
        if not isinstance(self.solver, td.UnrolledNet):
            return self.criterion(self._restored(batch), batch.truth)
        lowered = has_bfloat16(batch.scene.device) if self.use_bfloat16 is None else self.use_bfloat16
        set_precision(self.solver, torch.bfloat16 if lowered else None)
        try:
            if self.global_step >= self.denoiser_share * self.trainer.estimated_stepping_batches:
                return self.criterion(self._restored(batch), batch.truth)
            # DDP wants a gradient for every parameter at every step.
            idle = sum(
                0 * value.sum() for name, value in self.solver.named_parameters() if "denoiser" not in name
            )
            colour = self.solver.ties_channels and batch.scene.shape[1] == 3
            scene = batch.scene if colour else batch.scene.flatten(0, 1)
            return self._denoising_loss(self.solver.denoiser, scene) + idle
        finally:
            set_precision(self.solver, None)

    def assess(self, batch: Example) -> tuple[Tensor, Tensor]:
        images = self._restored(batch)
        return images, -self.criterion(images, batch.truth)

    def _restored(self, batch: Example) -> Tensor:
        if not isinstance(batch, Pictures):
            return self(batch.observed, batch.psf)
        return restored_picture(
            self.solver, batch.observed, batch.psf, linear=isinstance(batch, CameraPictures)
        )

    def _denoising_loss(self, denoiser: nn.Module, scene: Tensor) -> Tensor:
        # The batch is scaled as one, so a dark crop keeps its low contrast, as it does in a whole image.
        pixels = scene.reshape(1, -1)
        scene = scene / scale_of(pixels, torch.ones_like(pixels)).squeeze()
        scene, draws = (
            scene - scene.mean(tuple(range(-getattr(denoiser, "dims", 2), 0)), keepdim=True),
            Draws(None, scene.device),
        )
        with seeded(scene.device, self.global_step, self.global_rank):
            # Evenly in the root of the level: between even and logarithmic, as the solver's steps meet them.
            low, high = map(math.sqrt, _LEVELS)
            level = draws.uniform(low, high, len(scene), *[1] * (scene.ndim - 1)).square()
            noisy = scene + level * draws.normal(*scene.shape)
        return decibels(denoiser(noisy, level), scene, (_NEGLIGIBLE * level.flatten()).square())
