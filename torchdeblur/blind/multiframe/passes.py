"""Run the joint scheme again from the PSFs that it found, twice as slowly each time, until they stay."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._utils.tracing import readable

PASSES = (10, 20, 40)
# The PSFs have converged if a pass moves no more than this fraction of their light, on average.
_MOST_MOVED = 0.075


def until_converged(run: Callable[[int, int, Tensor | None], Any]) -> Any:
    """Each burst's `BurstResult` from its last pass. `run(steps, steps so far, guess)` makes a pass."""
    result, taken = run(PASSES[0], 0, None), PASSES[0]
    going = torch.ones_like(result.iterations, dtype=torch.bool)
    for steps in PASSES[1:]:
        following, taken = run(steps, taken, result.psf), taken + steps
        moved = (following.psf - result.psf).abs().sum((-2, -1)).mean(-1) / 2
        history = {
            name: torch.cat([curve, torch.where(going, following.history[name], curve[-1])])
            for name, curve in result.history.items()
        }
        kept = {
            name: _where(going, getattr(following, name), getattr(result, name))
            for name in ("image", "psf", "shift")
        }
        result = replace(result, iterations=result.iterations + steps * going, history=history, **kept)
        going = going & (moved > _MOST_MOVED)
        if readable(going) and not going.any():
            return replace(result, reason="converged")
    return replace(result, reason="cap")


def _where(going: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(going.reshape(*going.shape, *[1] * (new.ndim - going.ndim)), new, old)
