"""Several searches side by side on the coarse scales, and the choice of the one that explains the most."""

import torch
from torch import Tensor

from ..._utils.batch import total
from .likelihood import misfit
from .pyramid import Level
from .trust import is_in_pieces

Trials = tuple[tuple[float, float], ...]

# For each trial, its kernel's side relative to the window's, and the fraction of the pixels that are edges.
# Too few edges miss a faint trail, and too many take texture for blur; which is right depends on the scene.
SEARCHES: dict[str, Trials] = {"trials": ((1.0, 0.06), (1.0, 0.2), (0.6, 0.12)), "single": ((1.0, 0.2),)}
# The fraction of edges for the one kernel that goes on.
_EDGE_FRACTION = 0.22
# A scene with large flat parts has fewer edges than that. Below this factor, noise would make up the rest.
_LEAST_FACTOR = 0.12
# The trials end on the last scale below this.
_FINE = 0.6


def is_coarse(level: Level) -> bool:
    """Whether all trials run on this scale."""
    return level.scale < _FINE


def for_trials(level: Level, count: int) -> Level:
    """A coarse scale with each image repeated for `count` trials, or a fine scale as it is."""
    if not is_coarse(level):
        return level
    names = ("observed", "mask", "variance")
    return level._replace(**{name: getattr(level, name).repeat_interleave(count, 0) for name in names})


def limits(level: Level, trials: Trials) -> tuple[Tensor, Tensor]:
    """Each kernel's boolean window `(n, k, k)`, and the fraction of edges that it is to be fitted to."""
    each = level.observed.new_tensor(trials if is_coarse(level) else ((1.0, _EDGE_FRACTION),))
    side, fraction = each.repeat(len(level.observed) // len(each), 1)[..., None, None].unbind(1)
    offsets = (torch.arange(level.size, device=side.device) - level.size // 2).abs()
    return torch.maximum(offsets[:, None], offsets) <= (side * level.size / 2).clamp_min(1), fraction[:, None]


def corrected(factor: Tensor, edges: Tensor, seen: Tensor, fraction: Tensor) -> Tensor:
    """The factor on the L0 prior's weight, changed to bring the fraction of edges nearer to `fraction`."""
    count = total(((edges != 0).any(2, keepdim=True) & seen).to(edges.dtype))
    excess = (count[:, 0] / fraction + 1) / (total(seen.to(edges.dtype))[:, 0] + 1)
    return (factor * excess.clamp(0.25, 4).sqrt()).clamp_min(_LEAST_FACTOR)


def best(level: Level, kernel: Tensor, count: int) -> Tensor:
    """For each image, the index of the kernel under which its spectrum is likeliest, if it is whole."""
    scores = misfit(level, kernel).reshape(-1, count)
    worst = scores.amax(1, keepdim=True) + 1
    scores = torch.where(
        is_in_pieces(kernel).view_as(scores), worst + scores - scores.amin(1, keepdim=True), scores
    )
    return scores.argmin(1) + count * torch.arange(len(scores), device=scores.device)
