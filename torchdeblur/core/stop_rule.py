"""The learned rule that says, from how the fit has changed, whether a step is the last that helps.

Cross-validation alone finds the least error of Hx. That of x comes sooner under a wide blur, and later on
points and under a thin streak. A few perceptrons learn the difference; `training/stopping.py` trains them.
"""

from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor
from torch.nn import functional

from .._utils.devices import resident
from .fit import OF_PREDICTION, OF_STEP, TRAITS

MEASURES = OF_PREDICTION + OF_STEP
FEATURES = 2 * MEASURES + TRAITS + 2
# A feature counts for at most this many standard deviations, so data unlike any in training stay in range.
_MOST_DEVIATIONS = 4.0
# A change of the misfit's logarithm below this is rounding error.
_LEAST_CHANGE = 1e-5
NAMES = ("centre", "deviation", "first", "first_bias", "second", "second_bias", "last", "last_bias")


def features(traits: Tensor, measures: Tensor, change: Tensor, steps: Tensor) -> Tensor:
    """What the rule reads, `(..., FEATURES)`, from a run's measures, their change in a step, and the count.

    Changes are relative to the misfit's, so that one rule serves slow solvers and accelerated ones.
    """
    pace = change[..., :1].abs() + _LEAST_CHANGE
    relative = change[..., 1:] / pace
    # The slope of the cross-validation score, log(misfit) − 2 log(1 − t).
    slope = change[..., :1] / pace + 2 * relative[..., :1] / (1 - measures[..., 1:2]).clamp(0.01, 1)
    changes = torch.cat([2 * slope, relative], -1).asinh()
    return torch.cat([traits, measures, changes, torch.cat([pace * steps, steps], -1).log()], -1)


def log_odds(weights: Mapping[str, Tensor], values: Tensor) -> Tensor:
    """Each perceptron's log-odds of stopping, `(members, rows, 1)`, for some `features`."""
    values = ((values - weights["centre"]) / weights["deviation"]).clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    values = values.expand(len(weights["first"]), -1, -1)
    for layer in ("first", "second"):
        values = functional.silu(weights[f"{layer}_bias"].baddbmm(values, weights[layer]))
    return weights["last_bias"].baddbmm(values, weights["last"])


def accumulated(before: Tensor | None, odds: Tensor) -> Tensor:
    """The log-odds of having stopped by now, from those `before` this step and the perceptrons' at it.

    A run ends when they pass 0. So one that stays in doubt ends too, and does not go on to the cap.
    """
    now = odds.mean(0)
    # Odds p and q of stopping at either of two steps make p + q + pq.
    return now if before is None else torch.logaddexp(before, now + functional.softplus(before))


def shipped_weights(like: Tensor) -> dict[str, Tensor]:
    """The shipped rule's, with the type and device of `like`."""
    return {name: resident(like, _shipped_tensor, name) for name in NAMES}


def _shipped_tensor(name: str) -> Tensor:
    return safetensors.torch.load_file(Path(__file__).with_suffix(".safetensors"))[name]
