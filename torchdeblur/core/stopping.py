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
from .pilot import Outcome, Pilot, Task, fit_for
from .problem import Problem
from .result import Reason

if TYPE_CHECKING:
    from .solver import Solver

# On a CPU, the pilot run takes pieces of about this many pixels, which stay in the cache.
_PIECE = 2**17
# Data are fitted to their noise if the logarithm of the misfit over its measured variance is below this. That
# variance is a typical pixel's, and photon noise is larger on the bright ones.
_FITTED = 0.3


class PilotResult(NamedTuple):
    """What a pilot run on the whole image has made, which saves `solver` a second run to these counts."""

    solver: "Solver[Any]"
    counts: Tensor
    image: Tensor
    history: dict[str, Tensor]


class Stop(NamedTuple):
    """Each sample's count, any score after each step up to the largest count, and what decided.

    Attributes:
        counts: The steps of each sample, `(samples,)`.
        scores: `(steps, samples)`, or `None`.
        reason: For `Result.reason`.
        pilot: The result, if the pilot run has it already. It is ignored once `counts` is replaced.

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
    pilot: PilotResult | None = None


def require_values(batch: Batch) -> None:
    """Refuse to decide on a count where values cannot be read."""
    if not readable(batch.observed):
        raise InputError(
            'iterations="auto" reads values to decide when to stop, which cannot be done while compiling '
            "or exporting, under torch.func or no_host_reads, or on the meta device; give iterations a number"
        )


def cross_validate(solver: "Solver[Any]", batch: Batch, calibration: Calibration, cap: int) -> Stop:
    """Each sample's count, of at most `cap`, by a pilot run. That is the only run, unless it is on crops."""
    require_values(batch)
    # Channels that the solver ties are one sample here, and get one count.
    samples = len(batch.observed) // batch.channels
    with torch.no_grad():
        crops, importance = draw_crops(batch)
    group, whole = len(crops.observed) // samples, crops is batch
    with torch.set_grad_enabled(whole and torch.is_grad_enabled()):
        repeated = apply(lambda field: _for_crops(field, batch.channels, group), calibration)
        problem = solver.build_problem(crops, repeated, None if whole else "open")
        rows, pilot = len(importance), Pilot(solver, importance)
        in_pieces = importance.is_cpu and batch.form.has_kernels
        size = group * max(1, _PIECE // problem.mask[0].numel() // group) if in_pieces else rows
        pieces = [
            _pilot_run(pilot, *select((problem, importance), slice(first, first + size)), group, cap)
            for first in range(0, rows, size)
        ]
    counts = torch.cat([piece.steps for piece in pieces])[::group, 0].long().repeat_interleave(batch.channels)
    listed = counts[:: batch.channels].tolist()
    capped, misfits = cap in listed, torch.cat([piece.misfit for piece in pieces])[::group, 0]
    # Points go on sharpening long after the data are fitted to their noise, and that needs no warning.
    if capped and (cut := int(((counts[:: batch.channels] == cap) & (misfits > _FITTED)).sum())):
        which = "" if samples == 1 else f" in {cut} of {samples} samples"
        warn(
            f"{type(solver).__name__} reached its cap of {cap} iterations{which} while the fit was "
            "still improving: the data have little noise, or the PSF is not quite right. Set iterations "
            "to choose the count yourself."
        )
    # A sample that has stopped repeats its last value.
    steps = torch.arange(max(listed), device=counts.device)
    history = {
        name: torch.cat([one.record[name][steps.clamp_max(len(one.record[name]) - 1)] for one in pieces], 1)
        for name in pieces[0].record
    }
    stop = Stop(
        counts,
        history.pop("score")[:, ::group].repeat_interleave(batch.channels, 1),
        "cap" if capped else "cross-validation",
    )
    if not whole:
        return stop
    image = in_units(problem.canvas.crop(torch.cat([piece.image for piece in pieces])), calibration)
    return stop._replace(pilot=PilotResult(solver, counts, image, history))


def _pilot_run(pilot: Pilot, problem: Problem, importance: Tensor, group: int, cap: int) -> Outcome:
    """The last outcome, with the record of all steps as curves `(steps, rows)`."""
    records: list[dict[str, Tensor]] = []
    outcome: Outcome = driver.run(
        pilot,
        Task(problem, fit_for(pilot.solver, problem, importance, group)),
        cap,
        lambda _, kept: records.append(kept.record),
        keep=lambda state: state.outcome,
        stage=type(pilot.solver).__name__,
    )
    curves = {name: torch.stack([one[name] for one in records]).flatten(1) for name in outcome.record}
    return outcome._replace(record=curves)


def _for_crops(values: Tensor, channels: int, group: int) -> Tensor:
    """A value for each sample, repeated in the order image, crop, channel."""
    return values.unflatten(0, (-1, channels)).repeat_interleave(group // channels, 0).flatten(0, 1)
