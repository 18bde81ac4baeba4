"""When to stop an iteration that would go on to fit the noise: Monte-Carlo generalised cross-validation.

A rehearsal runs the solver beside a twin whose data are slightly perturbed. How closely the twin's fit
follows the perturbation measures the share t of the degrees of freedom spent so far, and the score

    mean((y − Hx)²) · exp(1.2 t) / (1 − t)^1.3

is least near the best iterate. The probe follows each pixel's photon noise, and needs no camera gain. The
misfit is not divided by Hx: weights that follow the fit bias the stop at a few photons. A large image is
rehearsed on a few crops. The probe is that of Ramani, Blu and Unser (2008), https://doi.org/10.1109/TIP.2008.2001404.
"""

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._utils.batch import TINY, apply, average, probe, root, select, total
from .._utils.errors import InputError
from .._utils.messages import warn
from .._utils.tracing import readable
from ..noise import details, robust_sigma
from .batch import Batch
from .calibration import Calibration, counted
from .problem import Problem
from .progress import report
from .result import Reason

if TYPE_CHECKING:
    from .solver import Solver

# Plain cross-validation divides by (1 − t)², and finds the least error of Hx. That of x comes sooner when
# t is small, as under a wide blur, and later when t is large, as under a thin streak. These fit both.
_SLOPE, _POWER = 1.2, 1.3
# The twin's perturbation, as a share of the noise.
_NUDGE = 0.1
# A sample is finished once it has gone this share past its best count, and a few steps more.
_PATIENCE = 0.05
# A device is asked whether samples are finished once in this many steps.
_STRIDE = 4
# Under white noise, σ stays below this many times its high-pass estimate, and σ² below the second figure
# times the residual's mean square.
_COLOURED, _WHITE_RESIDUAL = 1.3, 1.5
_CROPS = 4
_CROP_PIXELS = 128**2
# This share of the crops is drawn evenly over the frame, and the rest in proportion to the contrast.
_EVENLY = 0.25


class Rehearsed(NamedTuple):
    """The result of a rehearsal on the whole image, which spares `solver` a second run to these counts."""

    solver: "Solver[Any]"
    counts: Tensor
    image: Tensor


class Stop(NamedTuple):
    """Each sample's count, any score after each step up to the largest count, and what decided.

    Attributes:
        counts: The steps of each sample, `(samples,)`.
        scores: `(steps, samples)`, or `None`.
        reason: For `Result.reason`.
        rehearsed: The result, if cross-validation has it already. It is ignored once `counts` is replaced.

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
    rehearsed: Rehearsed | None = None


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
    """Rehearse `solver` on a batch for at most `cap` steps.

    It goes `spare` steps beyond its patience, since under momentum the score can rise and fall again.
    """
    require_values(batch)
    scale = calibration.scale
    with torch.no_grad():
        # Channels that the solver ties are one sample here, and get one count.
        samples = len(batch.observed) // batch.channels
        crops, shares = _crops(batch)
        group = len(crops.observed) // samples
        calibration = apply(lambda field: _for_crops(field, batch.channels, group), calibration)
        problem = solver.build_problem(crops, calibration, None if crops is batch else "open")
        # On a CPU, small pieces stay in the cache, and none waits for a slower one.
        size = group * (
            samples
            if batch.observed.device.type != "cpu"
            else max(1, 2**17 // problem.mask[0].numel() // group)
        )
        pieces = (select((problem, shares), slice(i, i + size)) for i in range(0, samples * group, size))
        twins = (_twins(*piece, group, stated=batch.sigma is not None) for piece in pieces)
        curves, images = zip(*(_rehearse(solver, pair, group, cap, spare) for pair in twins), strict=True)
        longest = max(len(curve) for curve in curves)
        scores = torch.cat(
            [torch.cat([c, c.new_full((longest - len(c), c.shape[1]), math.inf)]) for c in curves], 1
        )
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
            Rehearsed(solver, counts, problem.canvas.crop(torch.cat(images)) * scale)
            if crops is batch
            else None,
        )


def _for_crops(values: Tensor, channels: int, group: int) -> Tensor:
    """A value for each sample, repeated in the order image, crop, channel."""
    return values.unflatten(0, (-1, channels)).repeat_interleave(group // channels, 0).flatten(0, 1)


class _Twins(NamedTuple):
    """The problems of a rehearsal, the weights of its misfit, and the probe that turns their gap into t."""

    problem: Problem
    twin: Problem
    weight: Tensor
    gauge: Tensor
    noise: Tensor
    coloured: Tensor | None


def _twins(problem: Problem, shares: Tensor, group: int, stated: bool) -> _Twins:
    mask, weight = problem.mask, problem.poisson_weight * shares
    # A count is an unbiased estimate of its own variance. So a pixel with no photon is not perturbed, which
    # could only be upwards, and a dark field holds no degree of freedom.
    counts = (problem.observed + problem.background).relu()
    mean = average(counts, mask)
    variance = counts / (mean.unflatten(0, (-1, group)).mean(1).repeat_interleave(group, 0) + TINY)
    signs, nudge = probe(mask, signs=True) * mask * root(variance), _NUDGE * problem.sigma
    twin = problem._replace(observed=problem.observed + nudge * signs)
    # A σ that was not stated is the high-pass estimate itself.
    coloured = problem.sigma > _COLOURED * robust_sigma(details(problem.observed, mask)) if stated else None
    # Back-projected once, the probe reads the gap between the scenes, and the twin need not be blurred.
    gauge = problem.blur.adjoint(weight * signs / nudge)
    return _Twins(problem, twin, weight, gauge, total(weight * variance), coloured)


def _score(twins: _Twins, blurred: Tensor, gap: Tensor, group: int) -> Tensor:
    square = (twins.problem.observed - blurred).square_()
    sums = [
        total(gap.mul_(twins.gauge)) * _noise_excess(twins, square),
        total(square.mul_(twins.weight)),
        twins.noise,
    ]
    freedom, misfit, noise = torch.stack(sums).reshape(3, -1, group).sum(2)
    noise = noise.clamp_min(1)
    # Below the rounding error of the FFT there is nothing more to fit, and a tie goes to the first step.
    misfit = (misfit / noise).clamp_min(1e-10)
    spent = (freedom / noise).clamp(0, 0.999)
    score = misfit * (_SLOPE * spent).exp() / (1 - spent) ** _POWER
    return torch.where(misfit > 1e-10, score, misfit).nan_to_num(math.inf)


def _noise_excess(twins: _Twins, square: Tensor) -> Tensor | float:
    """The variance of the noise that the steps fit, against the residual's. It is 1 for white noise.

    The score takes the one from the other, and so stops late on noise that lies in the PSF's pass band. A
    σ well above the high-pass estimate tells of such noise.
    """
    if twins.coloured is None:
        return 1.0
    problem = twins.problem
    residual = average(square, problem.mask)
    excess = problem.sigma.square() / (_WHITE_RESIDUAL * residual + TINY)
    return torch.where(twins.coloured, excess.clamp_min(1), 1)


class _Remembering:
    """An operator that has blurred one image already, and hands that to the step which asks for it again."""

    def __init__(self, blur: Any, image: Tensor, blurred: Tensor) -> None:
        self._blur, self._image, self._blurred = blur, image, [blurred]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._blur, name)

    def forward(self, image: Tensor) -> Tensor:
        # It is given once, since a step may overwrite it.
        return self._blurred.pop() if image is self._image and self._blurred else self._blur.forward(image)


def _rehearse(
    solver: "Solver[Any]", twins: _Twins, group: int, cap: int, spare: int
) -> tuple[Tensor, Tensor]:
    """Scores `(steps, samples)`, infinite after a sample has finished, and the iterates with the least.

    `group` crops make one sample.
    """
    problem = twins.problem
    state, twin_state = solver.initial_state(problem), solver.initial_state(twins.twin)
    samples, device = len(problem.observed) // group, problem.observed.device
    scores = problem.observed.new_full((cap, samples), math.inf)
    running, least = torch.arange(samples, device=device), scores[0].clone()
    last = torch.ones_like(running)
    for index in range(cap):
        state, twin_state = solver.step(problem, state, index), solver.step(twins.twin, twin_state, index)
        image = solver.estimate(twins.problem, state)
        blurred = twins.problem.blur.forward(image)
        score = _score(twins, blurred, solver.estimate(twins.twin, twin_state) - image, group)
        scores[index, running] = score = torch.where(last > index, score, math.inf)
        if not index:
            best, kept = image, image.clone()
        better = score < least
        best = _where(better, image, best)
        least = torch.minimum(score, least)
        last = torch.where(better | (not index), math.ceil((index + 1) * (1 + _PATIENCE)) + spare, last)
        problem = twins.problem._replace(blur=_Remembering(twins.problem.blur, image, blurred))
        report(f"{type(solver).__name__}, finding when to stop", index + 1, None)
        if image.is_cpu or (index + 1) % _STRIDE == 0 or index + 1 == cap:
            going = (last > index + 1).nonzero().flatten()[: samples * (index + 1 < cap)]
            if len(going) < len(running):
                kept[_rows(running, group)] = best
                if not len(going):
                    break
                running, least, last = running[going], least[going], last[going]
                twins, state, twin_state, best = select((twins, state, twin_state, best), _rows(going, group))
                problem = twins.problem
    return scores[: index + 1], kept


def _where(chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` in the crops of the chosen samples, and `old` in the others."""
    if chosen.is_cpu and chosen.all():
        return new
    rows = chosen.repeat_interleave(len(new) // len(chosen))
    return torch.where(rows.reshape(-1, *[1] * (new.ndim - 1)), new, old)


def _rows(samples: Tensor, group: int) -> Tensor:
    return (samples[:, None] * group + torch.arange(group, device=samples.device)).flatten()


def _crops(batch: Batch) -> tuple[Batch, Tensor]:
    """A few crops of each sample, one after the other, and how much of the sample each stands for.

    It is the batch itself if crops would save little.
    """
    frame, kernel, ones = batch.frame, batch.form.footprint, [1] * (batch.observed.ndim - 1)
    whole = batch, batch.observed.new_ones(len(batch.observed), *ones)
    if batch.varying:
        return whole
    side = round(_CROP_PIXELS ** (1 / len(frame)))
    shape = [min(length, max(side, 3 * size)) for length, size in zip(frame, kernel, strict=True)]
    if 2 * _CROPS * math.prod(shape) > math.prod(frame):
        return whole
    corners = [
        [round(i * (length - size) / max(length // size - 1, 1)) for i in range(length // size)]
        for length, size in zip(frame, shape, strict=True)
    ]
    windows = [
        [slice(start, start + size) for start, size in zip(corner, shape, strict=True)]
        for corner in itertools.product(*corners)
    ]
    # Importance sampling: the blur's error lies where the contrast is, and amplified noise lies everywhere.
    contrast = torch.stack([_contrast(batch.cropped(window)) for window in windows], 1)
    contrast, order = contrast.unflatten(0, (-1, batch.channels)).sum(1).sort(1)
    chance = _EVENLY / len(windows) + (1 - _EVENLY) * contrast / (contrast.sum(1, keepdim=True) + TINY**2)
    marks = ((torch.arange(_CROPS).to(chance) + 0.5) / _CROPS).repeat(len(chance), 1)
    drawn = torch.searchsorted(chance.cumsum(1), marks).clamp_max(len(windows) - 1)
    chosen, shares = order.gather(1, drawn).tolist(), 1 / (len(windows) * chance.gather(1, drawn))

    images = [
        select(batch, slice(i, i + batch.channels)) for i in range(0, len(batch.observed), batch.channels)
    ]
    crops = [image.cropped(windows[j]) for image, row in zip(images, chosen, strict=True) for j in row]
    # Within a crop the channels may share a tensor, which would not line up with them once joined.
    crops = [apply(lambda part: part.expand(batch.channels, *part.shape[1:]), crop) for crop in crops]
    shares = shares.repeat_interleave(batch.channels)
    joined = apply(lambda *parts: torch.cat(parts), *crops)
    return joined._replace(psf=batch.psf) if len(batch.psf) == 1 else joined, shares.reshape(-1, *ones)


def _contrast(batch: Batch) -> Tensor:
    share = counted(batch)
    return total((batch.observed - average(batch.observed, share)).abs() * share).flatten()
