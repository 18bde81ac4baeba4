"""What a run leaves behind: the best module, and pictures."""

import math
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

import torchdeblur as td

from .data import Example


class KeepBest(pl.Callback):
    """Save the task's module with `td.save` whenever its validation score is the best so far.

    The validation before the first step counts too, so the file is never worse than the untrained module.

    Args:
        path: The file to write.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.first: float | None = None
        self.best = -math.inf

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        # Lightning validates a run that is told to stop, but not one that reaches max_steps mid-epoch.
        if 0 < trainer.max_steps <= trainer.global_step:
            trainer.should_stop = True

    def on_validation_end(self, trainer: pl.Trainer, task: Any) -> None:
        self.first = task.score if self.first is None else self.first
        if task.score > self.best:
            self.best = task.score
            if trainer.is_global_zero:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                td.save(task.product, self.path)

    def state_dict(self) -> dict[str, Any]:
        return {"first": self.first, "best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.first, self.best = state_dict["first"], state_dict["best"]


def picture_name(step: int) -> str:
    """The name of the picture that `SamplePictures` writes at a step."""
    return f"step-{step:06d}.png"


class SamplePictures(pl.Callback):
    """After each validation, write a picture whose rows are the input, the result and the truth.

    Args:
        folder: Where the pictures go.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)

    def on_validation_batch_end(  # type: ignore[override]
        self, trainer: pl.Trainer, task: Any, images: torch.Tensor, batch: Example, number: int, *_: Any
    ) -> None:
        if number == 0 and trainer.is_global_zero:
            rows = [torch.cat(list(part[:8, 0]), 1) for part in (batch.observed, images, batch.truth)]
            picture = (255 * torch.cat(rows).nan_to_num().clamp(0, 1)).round().to(torch.uint8)
            self.folder.mkdir(parents=True, exist_ok=True)
            td.io.write(self.folder / picture_name(trainer.global_step), picture)
