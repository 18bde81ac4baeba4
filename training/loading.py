"""Batches by number, so that a run is the same whether or not it was interrupted."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import torch
from torch.utils.data import Dataset, DistributedSampler

from torchdeblur.simulate.draws import seeded

from .degradation import made_batches
from .examples import Example

if TYPE_CHECKING:
    from .data import ImageData

# Batches are made together, up to this many and up to this many pixels. On a CPU a larger chunk falls out of
# the cache, and takes twice as long for each pixel.
_CHUNK_BATCHES, _CHUNK_PIXELS, _CPU_CHUNK_PIXELS = 16, 2**23, 2**20


class Batches(Dataset[Example]):
    """Whole batches by number. They are made in chunks, and the latest chunk is kept."""

    def __init__(self, data: "ImageData", training: bool, device: torch.device) -> None:
        # A worker process that is spawned gets a pickled copy, which must not hold the trainer.
        self.data, self.training = copy.copy(data), training
        self.data.trainer = None
        self.scenes = data._scenes(
            data.training_files if training else data.validation_files, training, device
        )
        pixels = _CPU_CHUNK_PIXELS if device.type == "cpu" else _CHUNK_PIXELS
        fitting = pixels // (data.batch_size * math.prod(data.crop_shape))
        # Workers take turns, so each would make a whole chunk to use a part of it.
        self.chunk_size = 1 if training and data.workers else max(1, min(fitting, _CHUNK_BATCHES, len(self)))
        self.latest: tuple[int, list[Example]] = (-1, [])

    def __len__(self) -> int:
        return self.data.batches if self.training else self.data.validation_batches

    def __getitem__(self, number: int) -> Example:
        chunk, place = divmod(number, self.chunk_size)
        if chunk != self.latest[0]:
            with seeded(self.scenes.device, self.data.seed, self.training, chunk):
                self.latest = chunk, made_batches(self.data, self.scenes, self.chunk_size)
        return self.latest[1][place]


class Onwards(DistributedSampler[int]):
    """Batch numbers that continue across epochs, in one unbroken range for each process.

    Lightning would shuffle any other class of sampler between the processes, which breaks up the chunks.
    """

    def __init__(self, length: int, processes: int, rank: int, epoch: Callable[[], int]) -> None:
        super().__init__(range(length * processes), processes, rank, shuffle=False)  # type: ignore[arg-type]
        self.current_epoch = epoch

    def __iter__(self) -> Iterator[int]:
        first = (self.current_epoch() * self.num_replicas + self.rank) * len(self)
        yield from range(first, first + len(self))
