"""The results of the items of work, put together."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.messages import Sample, note
from ..core.result import Reason, Result
from ..psf.validity import normalised_psf
from ..tiling.layout import Tiling
from .observation import Observation
from .work import Item


class Progress(NamedTuple):
    """What `tiled` tells its callback after each tile.

    Attributes:
        done: The tiles finished so far, over all samples.
        total: The number of tiles.
        reused: How many of those done were found finished from an earlier run.
        tile: The shape of a tile, without its overlap.
        overlap: The overlap on each axis.
        iterations: The steps that this tile's sample takes.
        sample: That sample's index.
    """

    done: int
    total: int
    reused: int
    tile: tuple[int, ...]
    overlap: tuple[int, ...]
    iterations: int
    sample: Sample = ()


class Assembly:
    """A result that grows item by item.

    Args:
        observation: The data.
        tiling: Their tiles.
        total: The number of those, over all samples.
        image: The array to fill, or the store that the items fill; by default a new tensor.
        callback: Called after each tile.
    """

    def __init__(
        self,
        observation: Observation,
        tiling: Tiling,
        total: int,
        image: Any,
        callback: Callable[[Progress], object] | None,
    ) -> None:
        self.observation, self.image, self.callback = observation, image, callback
        self.progress = Progress(0, total, 0, tiling.tile, tiling.overlap, 0)
        samples, psf = math.prod(observation.axes), observation.psf
        self.counts = torch.zeros(samples, dtype=torch.int64)
        self.psf = psf.replace(normalised_psf(psf.psfs.to(observation.dtype), psf.spatial_dims)).for_caller()
        self.history: dict[str, Tensor] = {}
        self.reasons: list[Reason] = []
        self.gains: Tensor | None = None

    def add(self, item: Item, result: Result, reused: bool) -> None:
        """Take an item's result, whose image is `None` if it is in the store."""
        observation = self.observation
        samples = torch.from_numpy(item.samples.ravel())
        self.counts = self.counts.index_put((samples,), result.iterations.cpu())
        self.reasons.append(result.reason)
        self.history = {
            name: curve.reshape(len(curve), *observation.axes) for name, curve in result.history.items()
        }
        if result.psf is not None:
            self.psf = observation.for_each_image(result.psf)
        if result.expected_gain is not None:
            gains = torch.zeros(len(self.counts)) if self.gains is None else self.gains
            self.gains = gains.index_put((samples,), result.expected_gain.detach().flatten().to(gains))
        if result.image is not None:
            self._place(item, result.image)
        for index, steps in zip(
            observation.indices(item.samples), self.counts[item.samples.ravel()], strict=True
        ):
            done, reused_so_far = self.progress.done + 1, self.progress.reused + reused
            self.progress = self.progress._replace(done=done, reused=reused_so_far)
            if self.callback is not None:
                self.callback(self.progress._replace(iterations=int(steps), sample=index))

    def result(self) -> Result:
        """The whole."""
        if self.progress.reused:
            note(
                f"Resumed: {self.progress.reused} of {self.progress.total} tiles were already finished",
                "resources",
            )
        reason: Reason = "cap" if "cap" in self.reasons else next(iter(self.reasons), "iterations")
        counts = self.counts.reshape(self.observation.axes)
        return Result(
            self._allocated(), self.psf, counts, self.history, reason=reason, expected_gain=self.gains
        )

    def _allocated(self) -> Any:
        if self.image is None:
            shape, dtype = self.observation.result_shape, self.observation.dtype
            self.image = torch.empty(shape, dtype=dtype, device=getattr(self.observation.y, "device", "cpu"))
        return self.image

    def _place(self, item: Item, values: Tensor) -> None:
        observation, tile = self.observation, self.observation.psf.scene_window(item.tile)
        if self.image is None and values.numel() == math.prod(observation.result_shape):
            self.image = values.reshape(observation.result_shape).to(getattr(observation.y, "device", "cpu"))
        elif torch.is_tensor(image := self._allocated()) and len(values) > 1:
            indices: Any = map(torch.from_numpy, np.unravel_index(item.samples.ravel(), observation.axes))
            image[(*indices, *tile)] = values.to(image)
        else:
            for index, one in zip(observation.indices(item.samples), values, strict=True):
                image[(*index, *tile)] = one.to(image) if torch.is_tensor(image) else one.cpu().numpy()
