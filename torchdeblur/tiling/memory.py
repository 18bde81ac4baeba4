"""How much memory a solver takes for each pixel."""

import contextlib
import math
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._utils.allocator import keep_freed_memory
from ..core.calibration import LEAST_SIGMA, Calibration
from ..core.progress import progress
from ..psf.forms import Form

# Real use against the tensors alive at once: the FFT's scratch space, and what the allocator keeps hold of.
_SLACK = 2.0
# Float images held outside the solver: the tile as it is read, converted and written.
_BUFFERS = 4
# What the libraries take as they load and first run, and the most of a limit that is set aside for it.
_RESERVE, _RESERVE_FRACTION = 250e6, 0.6
_PROBE_SIDES = {1: 4096, 2: 64, 3: 24}


def plain_calibration(
    scale: float = 1, sigma: float = LEAST_SIGMA, variance: float = 0, iterations: int = 1
) -> Calibration:
    """A calibration from numbers. The defaults suit a sample with no valid pixel."""
    levels = torch.tensor([scale, sigma, variance, 0], dtype=torch.float64)
    return Calibration._make([*levels, torch.tensor(iterations), levels[-1]])


def working_memory(limit: int) -> float:
    """The part of a limit that is left for the solver."""
    return limit - min(_RESERVE, _RESERVE_FRACTION * limit)


class _Meter(TorchFunctionMode):
    """Follows the bytes held by the tensors that are made while it is on."""

    def __init__(self) -> None:
        super().__init__()
        self.alive: dict[int, int] = {}
        self.peak = 0

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for value in result if isinstance(result, tuple | list) else [result]:
            if isinstance(value, Tensor) and id(storage := value.untyped_storage()) not in self.alive:
                self.alive[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.alive.pop, id(storage), None)
                self.peak = max(self.peak, sum(self.alive.values()))
        return result


class _EnoughError(Exception):
    pass


def _stop_early(iteration: int, image: Tensor) -> None:
    if iteration >= 4:
        raise _EnoughError


def canvas_pixels(solver: Any, window: tuple[int, ...], psf: Form) -> int:
    """The pixels that a solver works on for a window: more than the window's own, by the PSF's size."""
    own, full = (
        psf.canvases(window, "open", solver.margin, short)[0] for short in (solver.short_margins, False)
    )
    # With short margins, the transforms have a length halfway between the two.
    return math.prod((a + b) // 2 for a, b in zip(own.shape, full.shape, strict=True))


def bytes_per_pixel(
    solver: Any, psf: Form, like: Tensor, *, weighted: bool = False, channels: int = 1
) -> float:
    """The memory for each pixel of the canvas, measured over a few steps on a small image."""
    dims = psf.spatial_dims
    shape = (1, channels, *psf.view_shape, *(_PROBE_SIDES[dims],) * dims)
    image = torch.arange(math.prod(shape)).to(like).reshape(shape) % 7 + 1
    probe = psf.replace(like.new_ones((*psf.view_shape, *(3,) * dims * (1 + psf.varies))))
    calibration = plain_calibration(scale=8, sigma=0.01, variance=0.1, iterations=4)
    described = {"mask": image > 1, "variance": image if weighted else None, "calibration": calibration}
    # The first solver of a process would do this, and its block would count as the solver's own.
    keep_freed_memory()
    with torch.no_grad(), progress(None), _Meter() as meter, contextlib.suppress(_EnoughError):
        solver.solve(image, probe, callback=_stop_early, **described)
    buffers = _BUFFERS * like.element_size() * channels * math.prod(psf.view_shape)
    return _SLACK * meter.peak / canvas_pixels(solver, shape[-dims:], probe) + buffers
