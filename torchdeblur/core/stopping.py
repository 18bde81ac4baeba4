"""When to stop an iteration that would go on to fit the noise."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._utils.batch import apply, select
from .._utils.errors import InputError
from .._utils.messages import warn
from .._utils.tracing import readable
from . import driver
from .batch import Batch
from .calibration import Calibration, in_units
from .crops import draw_crops
from .pilot import Pilot, add_probe
from .problem import Problem
from .result import Reason

if TYPE_CHECKING:
    from .solver import Solver

# On a CPU, the pilot run takes pieces of about this many pixels, which stay in the cache.
_PIECE = 2**17


class PilotImage(NamedTuple):
    """The result of a pilot run on the whole image, which saves `solver` a second run to these counts."""

    solver: "Solver[Any]"
    counts: Tensor
    image: Tensor


class Stop(NamedTuple):
    """Each sample's count, any score after each step up to the largest count, and what decided.

    Attributes:
        counts: The steps of each sample, `(samples,)`.
        scores: `(steps, samples)`, or `None`.
        reason: For `Result.reason`.
        rehearsed: The result, if the pilot run has it already. It is ignored once `counts` is replaced.

    Examples:
        >>> import torch, torchdeblur as td
        >>> from torchdeblur.core import Stop
        >>> class Brief(td.AALR):
        ...     def stop(self, batch, calibration):
        ...         return Stop(torch.full((len(batch.observed),), 3), None, "noise level")
        >>> result = Brief().solve(torch.rand(16, 16), td.psf.gaussian(1))
        >>> int(result.iterations), result.reason
        (3, 'noise level')
    """

    counts: Tensor
    scores: Tensor | None
    reason: Reason = "cross-validation"
    rehearsed: PilotImage | None = None


def require_values(batch: Batch) -> None:
    """Refuse to decide on a count where values cannot be read."""
    if not readable(batch.observed):
        raise InputError(
            'iterations="auto" reads values to decide when to stop, which cannot be done while compiling '
            "or exporting, under torch.func or no_host_reads, or on the meta device; give iterations a number"
        )


def cross_validate(
    solver: "Solver[Any]", batch: Batch, calibration: Calibration, cap: int, *, spare: int = 3
) -> Stop:
    """The count at which each sample's score in a pilot run is least. A large image is scored on a few crops.

    The run takes at most `cap` steps, and goes `spare` steps beyond its patience; see `Pilot`.
    """
    require_values(batch)
    with torch.no_grad():
        # Channels that the solver ties are one sample here, and get one count.
        samples = len(batch.observed) // batch.channels
        crops, importance = draw_crops(batch)
        group, whole = len(crops.observed) // samples, crops is batch
        repeated = apply(lambda field: _for_crops(field, batch.channels, group), calibration)
        problem = solver.build_problem(crops, repeated, None if whole else "open")
        scores, images = _pilot_run(Pilot(solver, group, cap, spare), problem, importance)
        counts = scores.argmin(0) + 1
        capped = int((counts == cap).sum())
        if capped:
            which = "" if samples == 1 else f" in {capped} of {samples} samples"
            warn(
                f"{type(solver).__name__} reached its cap of {cap} iterations{which} while the fit was "
                "still improving: the data have little noise, or the PSF is not quite right. Set iterations "
                "to choose the count yourself."
            )
        counts, scores = counts.repeat_interleave(batch.channels), scores.repeat_interleave(batch.channels, 1)
        steps = torch.arange(int(counts.max()), device=counts.device)[:, None]
        return Stop(
            counts,
            scores.gather(0, torch.minimum(steps, counts - 1)),
            "cap" if capped else "cross-validation",
            PilotImage(solver, counts, in_units(problem.canvas.crop(images), calibration)) if whole else None,
        )


def _pilot_run(pilot: Pilot, problem: Problem, importance: Tensor) -> tuple[Tensor, Tensor]:
    """The scores `(cap, samples)`, and each row's estimate at the least of them."""
    rows, group = len(problem.observed), pilot.group
    size = group * max(1, _PIECE // problem.mask[0].numel() // group) if problem.observed.is_cpu else rows
    stage, pieces = f"{type(pilot.solver).__name__}, finding when to stop", []
    for first in range(0, rows, size):
        pair = add_probe(*select((problem, importance), slice(first, first + size)), group)
        pieces.append(
            driver.run(pilot, pair, pilot.cap, keep=lambda state: (state.scores, state.best), stage=stage)
        )
    scores, images = (torch.cat(parts) for parts in zip(*pieces, strict=True))
    return scores[::group].T, images


def _for_crops(values: Tensor, channels: int, group: int) -> Tensor:
    """A value for each sample, repeated in the order image, crop, channel."""
    return values.unflatten(0, (-1, channels)).repeat_interleave(group // channels, 0).flatten(0, 1)
