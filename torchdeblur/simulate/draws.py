"""Random numbers on a device.

With a seed they are drawn on the CPU and uploaded, so that every device gets the same ones. Without one they
come from the device's own global generator, and nothing is uploaded.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

Seed = int | torch.Generator | None

# CUDA counts in 32 bits. Above this mean, a rounded normal variable is as good as a Poisson one.
_LARGEST_MEAN = 1e7


def generator(seed: Seed) -> torch.Generator | None:
    """A CPU generator from a seed, or the one given."""
    return torch.Generator().manual_seed(seed) if isinstance(seed, int) else seed


@contextlib.contextmanager
def seeded(device: torch.device, *keys: int) -> Iterator[None]:
    """Seed the global generators of the CPU and of the current accelerator, and restore them afterwards."""
    seed, backend = int(np.random.SeedSequence(keys).generate_state(1)[0]), torch.get_device_module(device)
    others = [device] if hasattr(backend, "get_rng_state") else []
    with torch.random.fork_rng(others, device_type=device.type if others else "cuda"):
        torch.default_generator.manual_seed(seed)
        if others:
            backend.manual_seed(seed)
        yield


class Draws:
    """A source of random tensors on one device."""

    def __init__(self, seed: Seed, device: Any) -> None:
        self.generator, self.device = generator(seed), torch.device(device or "cpu")
        self._origin = self.device if self.generator is None else torch.device("cpu")

    def uniform(self, low: float | Tensor, high: float | Tensor, *shape: int) -> Tensor:
        """Evenly between two bounds."""
        unit = torch.rand(shape, generator=self.generator, device=self._origin).to(self.device)
        return low + (high - low) * unit

    def log_uniform(self, low: float, high: float, *shape: int) -> Tensor:
        """Evenly in the logarithm."""
        return self.uniform(math.log(low), math.log(high), *shape).exp()

    def chance(self, probability: float, *shape: int) -> Tensor:
        """True with this probability."""
        return self.uniform(0, 1, *shape) < probability

    def integers(self, end: int, *shape: int) -> Tensor:
        """Whole numbers from 0 up to, but not including, `end`."""
        return torch.randint(end, shape, generator=self.generator, device=self._origin).to(self.device)

    def normal(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """Standard normal."""
        return torch.randn(shape, generator=self.generator, dtype=dtype, device=self._origin).to(self.device)

    def poisson(self, mean: Tensor) -> Tensor:
        """Counts with these means. MPS has no sampler, so there they are drawn on the CPU."""
        if self._origin.type in ("cpu", "mps"):
            return torch.poisson(mean.cpu().double(), generator=self.generator).to(mean.dtype).to(mean.device)
        large = (mean + mean.sqrt() * torch.randn_like(mean)).round()
        return torch.where(mean > _LARGEST_MEAN, large, torch.poisson(mean.clamp_max(_LARGEST_MEAN)))
