"""Callbacks that save the best module, sample pictures and a plot of the curves."""

import math
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure

import torchdeblur as td
from torchdeblur.io.files import describe
from torchdeblur.io.runs import picture_name
from torchdeblur.report.saving import save_figure

from .examples import Example

# Recorded in each sample picture, so that a new run removes these and no others.
_PICTURE_MARK = {"training": "rows of input, result and truth"}


class KeepBest(pl.Callback):
    """Save the task's module with `td.save` whenever its validation score is the best so far.

    The validation before the first step counts too, so the file is never worse than the untrained module.

    Args:
        path: The file to write.

    Attributes:
        first: The first validation score, or None before it.
        best: The best validation score so far.
        unit: What follows a score when it is printed.

    Examples:
        >>> import tempfile
        >>> from types import SimpleNamespace
        >>> trainer = SimpleNamespace(is_global_zero=True)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     keep = KeepBest(Path(folder, "best.pt"))
        ...     for iterations, score in ((5, 24.0), (10, 27.0), (20, 26.0)):
        ...         task = SimpleNamespace(product=td.RichardsonLucy(iterations), score=score)
        ...         keep.on_validation_end(trainer, task)
        ...     keep.first, keep.best, td.load(keep.path).iterations
        (24.0, 27.0, 10)
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.first: float | None = None
        self.best, self.unit = -math.inf, "dB"

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        """Request a stop at `max_steps`, so that the last step is validated.

        Args:
            trainer: The running trainer.
        """
        # Lightning validates a run that is told to stop, but not one that reaches max_steps mid-epoch.
        if 0 < trainer.max_steps <= trainer.global_step:
            trainer.should_stop = True

    def on_validation_end(self, trainer: pl.Trainer, task: Any) -> None:
        """Save the module if its score is the best so far. Only the process of rank 0 writes.

        Args:
            trainer: The running trainer.
            task: The task, with its validation `score` and the module to save, `product`.
        """
        self.unit = getattr(task, "unit", self.unit)
        self.first = task.score if self.first is None else self.first
        if task.score > self.best:
            self.best = task.score
            if trainer.is_global_zero:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                td.save(task.product, self.path)

    def state_dict(self) -> dict[str, Any]:
        """The state to store in a checkpoint.

        Returns:
            The scores `first` and `best`.
        """
        return {"first": self.first, "best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the scores when a run is resumed.

        Args:
            state_dict: The result of `state_dict`.
        """
        self.first, self.best = state_dict["first"], state_dict["best"]


def is_sample_picture(path: Path) -> bool:
    """Whether `SamplePictures` wrote a file. Its name alone does not prove it."""
    return path.is_file() and describe(_PICTURE_MARK)[0].encode() in path.read_bytes()


class SamplePictures(pl.Callback):
    """After each validation, write a picture whose rows are the input, the result and the truth.

    Args:
        folder: Where the pictures go.

    Shape:
        - Picture: `(3 · H, n · W)`, for the first n ≤ 8 frames `(H, W)` of the first validation batch. A
          stack shows its middle plane.

    Examples:
        An input of 0, a result of 0.2 and a truth of 1 become three rows of an 8-bit picture.

        >>> import tempfile
        >>> from types import SimpleNamespace
        >>> trainer, ones = SimpleNamespace(is_global_zero=True, global_step=50), torch.ones(2, 1, 1, 1)
        >>> batch = SimpleNamespace(observed=0 * ones, truth=ones)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     SamplePictures(folder).on_validation_batch_end(trainer, None, 0.2 * ones, batch, 0)
        ...     td.io.read(Path(folder, "step-000050.png")).data.tolist()
        [[0, 0], [51, 51], [255, 255]]
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)

    def on_validation_batch_end(  # type: ignore[override]
        self, trainer: pl.Trainer, task: Any, images: torch.Tensor, batch: Example, number: int, *_: Any
    ) -> None:
        """Write the picture of the first validation batch. Only the process of rank 0 writes.

        Args:
            trainer: The running trainer, whose step names the file.
            task: The task.
            images: The restored frames, `(B, C, *space)`, which are clipped to [0, 1]; or `None`.
            batch: The batch that they were restored from.
            number: The index of the batch.
        """
        if images is not None and number == 0 and trainer.is_global_zero:
            batch = task.example(batch) if hasattr(task, "example") else batch
            parts = [part[:8].float().movedim(1, -1) for part in (batch.observed, images, batch.truth)]
            parts = [part[:, part.shape[1] // 2] if part.ndim == 5 else part for part in parts]
            rows = [torch.cat(list(part), 1).squeeze(-1) for part in parts]
            picture = (255 * torch.cat(rows).nan_to_num().clamp(0, 1)).round().to(torch.uint8)
            self.folder.mkdir(parents=True, exist_ok=True)
            td.io.write(self.folder / picture_name(trainer.global_step), picture, settings=_PICTURE_MARK)


class Curves(pl.Callback):
    """After each validation, plot the training loss and the validation score against the step.

    Args:
        path: The picture to write.

    Examples:
        >>> Curves("curves.png").state_dict()
        {'loss': [], 'score': []}
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.points: dict[str, list[list[float]]] = {"loss": [], "score": []}
        self._losses: list[torch.Tensor] = []

    def on_train_batch_end(self, trainer: pl.Trainer, task: Any, outputs: Any, *_: Any) -> None:
        """Keep the step's loss. Their mean is recorded as often as the trainer logs."""
        self._losses.append(outputs["loss"].detach())
        if len(self._losses) >= trainer.log_every_n_steps:  # type: ignore[attr-defined]
            self._record_loss(trainer)

    def on_validation_end(self, trainer: pl.Trainer, task: Any) -> None:
        """Draw the plot. Only the process of rank 0 writes."""
        self._record_loss(trainer)
        self.points["score"].append([trainer.global_step, task.score])
        if not trainer.is_global_zero:
            return
        figure = Figure(figsize=(9, 3.5), dpi=100, layout="constrained")
        titles = {"loss": "Training loss", "score": f"Validation score, {task.unit}"}
        for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
            axes.plot(*zip(*self.points[name], strict=True), marker="." if name == "score" else "")
            axes.set(title=title, xlabel="Step")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        save_figure(self.path, figure)

    def state_dict(self) -> dict[str, Any]:
        """The points so far, so that a resumed run draws them too."""
        return self.points

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the points."""
        self.points = state_dict

    def _record_loss(self, trainer: pl.Trainer) -> None:
        if self._losses:
            self.points["loss"].append([trainer.global_step, float(torch.stack(self._losses).mean())])
            self._losses.clear()
