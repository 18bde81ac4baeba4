"""What every training task shares."""

import contextlib
import math
from typing import Any, Self

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

import torchdeblur as td
from torchdeblur._utils.checks import positive
from torchdeblur._utils.conversions import as_module
from torchdeblur._utils.errors import InputError, InputTypeError
from torchdeblur.core.settings import keywords
from torchdeblur.pipeline.plan import variant
from torchdeblur.serialization.checkpoint import description, rebuilt

from .examples import Example, as_example
from .optimiser import optimiser
from .resume import read_checkpoint

# A Gaussian that is raised to this power is 12% wider.
_WIDENING = 0.8


class Task(pl.LightningModule):
    """The optimiser, its schedule, and a score on the validation set.

    Args:
        learning_rate: For an algorithm's constants. It falls linearly to zero after a short rise.
        network_rate: For a denoiser's weights.
    """

    # What the validation score is, after its number.
    unit = "dB"
    # Whether a batch holds sharp images.
    paired = True

    def __init__(self, learning_rate: float, network_rate: float = 0.005) -> None:
        super().__init__()
        self.learning_rate = positive("learning_rate", learning_rate)
        self.network_rate = positive("network_rate", network_rate)
        self.score = -math.inf
        self._scores: list[Tensor] = []

    @property
    def product(self) -> nn.Module:
        """The module that is saved."""
        raise NotImplementedError

    def start_from(self, module: nn.Module) -> None:
        """Take a trained module as the starting point."""
        raise NotImplementedError

    def require_saveable(self) -> None:
        """Refuse now what `td.save` would refuse at the end."""
        description(self.product)

    def loss(self, batch: Example) -> Tensor:
        """What training lowers."""
        raise NotImplementedError

    def assess(self, batch: Example) -> tuple[Tensor, Tensor]:
        """The restored images, and a score for each."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """The constructor's keywords that are plain values, for `load_from_checkpoint`."""
        values = {name: getattr(self, name, None) for name in keywords(type(self))}
        return {name: value for name, value in values.items() if isinstance(value, bool | int | float | str)}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["task"] = {"settings": self.settings()}
        # A module of a class that is not registered has to be given again on loading.
        with contextlib.suppress(InputTypeError):
            checkpoint["task"]["product"] = description(self.product)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        data = getattr(self._trainer, "datamodule", None)
        if hasattr(data, "first_epoch") and "loops" in checkpoint:
            data.first_epoch = checkpoint["loops"]["fit_loop"]["epoch_progress"]["current"]["processed"]  # type: ignore[union-attr]

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, strict: bool = True, **changes: Any
    ) -> Self:
        """The task in a checkpoint of Lightning's, or in a run's `last.ckpt`. It runs nothing from the file.

        Args:
            checkpoint_path: The file.
            map_location: The device; the CPU by default.
            strict: Whether the tensors must be exactly the task's.
            **changes: Arguments of the constructor. A `solver` is needed if `td.save` could not save it.
        """
        checkpoint, first = read_checkpoint(checkpoint_path), keywords(cls)[0]
        saved = checkpoint.get("task", {})
        if first in ("solver", "rule") and first not in changes:
            if "product" not in saved:
                raise InputError(f"{checkpoint_path} does not describe its {first}; give one as {first}=")
            changes[first] = rebuilt(saved["product"])
        task = cls(**saved.get("settings", {}) | changes)
        task.on_load_checkpoint(checkpoint)
        task.load_state_dict(checkpoint["state_dict"], strict)
        return task.to(map_location or "cpu")

    def example(self, batch: Any) -> Any:
        """A loader's batch, as `loss` and `assess` take it."""
        return batch

    def test_step(self, batch: Any) -> None:
        batch = self.example(batch)
        self.log("score", self.assess(batch)[1].mean(), batch_size=len(batch[0]), sync_dist=True)

    def training_step(self, batch: Any) -> Tensor:
        batch = self.example(batch)
        loss = self.loss(batch)
        if not loss.requires_grad:
            raise InputError("the result depends on no parameter that is trained")
        self._require_finite("loss", loss)
        self.log("loss", loss, prog_bar=True, batch_size=len(batch[0]))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            return  # In half precision an overflow is routine, and the scaler skips that step.
        gradients = [parameter.grad.sum() for parameter in self.parameters() if parameter.grad is not None]
        self._require_finite("gradient", torch.stack(gradients).sum())

    def validation_step(self, batch: Any) -> Tensor:
        images, scores = self.assess(self.example(batch))
        self._scores.append(scores.mean())
        return images

    def on_validation_epoch_end(self) -> None:
        self.score = float(self.trainer.strategy.reduce(torch.stack(self._scores).mean(), reduce_op="mean"))
        self._scores.clear()
        self.log("score", self.score, prog_bar=True, sync_dist=True)

    def optimiser(self) -> torch.optim.Optimizer:
        """The optimiser, before its schedule."""
        return optimiser(self, self.learning_rate, self.network_rate)

    def configure_optimizers(self) -> Any:
        steps = self.trainer.estimated_stepping_batches
        if not math.isfinite(steps):
            raise InputError("the learning rate needs an end to fall to: set max_steps or max_epochs")
        rise = max(1, min(100, steps / 20))
        chosen = self.optimiser()
        schedule = torch.optim.lr_scheduler.LambdaLR(
            chosen, lambda step: min((step + 1) / rise, max(0, 1 - step / max(steps, 1)))
        )
        return {"optimizer": chosen, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _require_finite(self, name: str, value: Tensor) -> None:
        if not self.trainer.strategy.reduce_boolean_decision(bool(value.isfinite()), all=True):
            raise FloatingPointError(
                f"the {name} is not finite at step {self.global_step + 1}; lower the learning rate"
            )


class SolverTask(Task):
    """A task whose product is a solver."""

    def __init__(self, solver: nn.Module, learning_rate: float, network_rate: float = 0.005) -> None:
        super().__init__(learning_rate, network_rate)
        self.solver = as_module("solver", solver, "td.AALR(10, learnable=True)")

    @property
    def product(self) -> nn.Module:
        return self.solver

    def start_from(self, module: nn.Module) -> None:
        if isinstance(module, td.Method):
            self.solver = module
        elif hasattr(self.solver, "denoiser") and not isinstance(module, td.Sparsifier):
            self.solver.denoiser = module
        elif isinstance(module, td.Sparsifier) and isinstance(self.solver, td.QML):
            self.solver.sparsifier = module
        else:
            raise InputError(
                f"a {type(module).__name__} is no solver, and no part of a {type(self.solver).__name__}"
            )

    def setup(self, stage: str) -> None:
        # An image that the noise rule hands back would pass no gradient, and hide how good the search is.
        if getattr(self.solver, "estimates_psf", False):
            self.solver = variant(self.solver, uses_rule=False)
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if getattr(data, "learns_psf", False) and self._takes_psf:
            self.solver = td.Deconvolution(self.solver, data.kernels[0], learn_psf=True)
        if stage == "fit" and isinstance(getattr(self.solver, "exponent", None), td.AdaptiveExponent):
            own = [name for name, one in self.solver.named_parameters() if one.requires_grad]
            if self.solver.steps < 3 and all(name.startswith("exponent") for name in own):  # type: ignore[operator]
                raise InputError(
                    "the exponent rule starts at the third step, so it needs at least 3 iterations"
                )

    @property
    def _takes_psf(self) -> bool:
        return getattr(self.solver, "psf_use", "never") == "required"

    def example(self, batch: Any, *, paired: bool | None = None) -> Example:
        if isinstance(batch, Example):
            return batch
        return as_example(batch, paired=self.paired if paired is None else paired, has_psf=self._takes_psf)

    def predict_step(self, batch: Any) -> Tensor:
        # For a prediction the sharp images may be left out.
        short = isinstance(batch, Tensor) or len(batch) == 1 + self._takes_psf
        example = self.example(batch, paired=self.paired and not short)
        return self(example.observed, example.psf)

    def forward(self, observed: Tensor, psf: Tensor) -> Tensor:
        """The solver's result. One that refines its PSF is given one that is too wide."""
        use = getattr(self.solver, "psf_use", "never")
        if use == "never" or psf is None:
            return self.solver(observed)
        return self.solver(observed, psf if use == "required" else psf.relu() ** _WIDENING)
