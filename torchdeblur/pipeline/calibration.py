"""The scale, noise level and count that all tiles of a sample share.

A sample of one block is calibrated by its solver, just as if it were restored whole. A larger one is
calibrated from its blocks, whether or not it is then restored in tiles. So memory never changes the result.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._utils.batch import average, total
from ..core.calibration import LEAST_SIGMA, Calibration, counted, measure
from ..core.inputs import valid_pixels
from ..core.problem import build_problem
from ..core.solver import Solver
from ..core.trust import excess_noise
from ..io.lazy import Box
from ..noise.weights import FULL_WEIGHT
from ..solvers.poisson import Likelihood
from ..solvers.richardson_lucy import RichardsonLucy
from .observation import Observation
from .windows import blocks

Each = Callable[..., Iterable[Any]]


def with_unit_weights(observation: Observation, each: Each) -> Observation:
    """The observation with any weights relative to each sample's largest, which a tile cannot know."""
    if not observation.has_weights or observation.largest_weight is not None:
        return observation
    tasks = [(one, block) for one in observation.samples[:, None] for block in blocks(observation.frame)]
    largest = np.reshape(list(each(_largest_weight, observation, tasks)), (len(observation.samples), -1)).max(
        1
    )
    return replace(observation, largest_weight=torch.from_numpy(np.where(largest > 0, largest, 1)))


def _largest_weight(observation: Observation, sample: np.ndarray, block: Box) -> float:
    data = observation.read(sample, block)
    weights = data["mask"].detach().to(data["y"]).nan_to_num(0, 0, 0)
    return float(torch.where(data["y"].isfinite(), weights, 0).max())


def calibrate(
    observation: Observation, solvers: Sequence[Any], images: Sequence[tuple[int, np.ndarray]], each: Each
) -> tuple[list[Calibration | None], list[Box]]:
    """The calibration of some images, `None` for a blank one, and the block in which each count was found.

    An image is its solver's index, and the samples that this ties.
    """
    parts = blocks(observation.frame)
    if len(parts) == 1:
        pilots = [(*image, parts[0]) for image in images]
        return list(each(_by_solver, observation, pilots, solvers)), parts * len(images)
    observation = with_unit_weights(observation, each)
    tasks = [(samples, block) for _, samples in images for block in parts]
    moments = list(each(_moments, observation, tasks))
    tables = [np.stack(moments[start : start + len(parts)], -1) for start in range(0, len(tasks), len(parts))]
    pilots = [(*image, parts[_typical_block(table)]) for image, table in zip(images, tables, strict=True)]
    found = each(_of_typical_block, observation, pilots, solvers)
    return [
        _pooled(table, observation.variance is not None, *own) if table[0].any() else None
        for table, own in zip(tables, found, strict=True)
    ], [block for *_, block in pilots]


@torch.no_grad()
def spikiness(
    observation: Observation, solvers: Sequence[Any], index: int, samples: np.ndarray, block: Box
) -> torch.Tensor | None:
    """A block's `Problem.spikiness`, if the steps follow it. A tile of empty sky has quite another."""
    solver = solvers[index]
    if not any(isinstance(part, RichardsonLucy) and part.acceleration == "auto" for part in solver.modules()):
        return None
    batch = observation.batch(samples, block)
    calibration = measure(batch, 1, noise=False)
    problem = build_problem(batch, calibration, solver.boundary, solver.margin, solver.short_margins)
    return problem.spikiness(Likelihood.of(problem).start(problem)).cpu()


def _by_solver(
    observation: Observation, solvers: Sequence[Any], index: int, samples: np.ndarray, block: Box
) -> Calibration | None:
    data = observation.read(samples[None], block)
    valid = valid_pixels(data["y"], data["mask"])
    if valid is not None and not valid.any():
        return None
    return solvers[index].to(data["y"].device).calibrate(**data)


@torch.no_grad()
def _of_typical_block(
    observation: Observation, solvers: Sequence[Any], index: int, samples: np.ndarray, block: Box
) -> tuple[int, np.ndarray, bool]:
    """The count, the variance that the solver adds to each measured noise, and whether it lifts a scene."""
    solver, batch, excess = solvers[index], observation.batch(samples, block), np.zeros(len(samples))
    lifts = getattr(solver, "restores_light", False)
    if isinstance(solver, Solver) and solver.asks_rule(batch):
        levels = measure(batch, 1)
        added = excess_noise(batch, levels, solver.capabilities.family).cpu().double()
        excess = (added * levels.scale.cpu().double().square()).flatten().numpy()
    if solver.iterations != "auto":
        return solver.iterations, excess, lifts
    found = _by_solver(observation, solvers, index, samples, block)
    return int(found.iterations.max()) if found else 1, excess, lifts


@torch.no_grad()
def _moments(observation: Observation, samples: np.ndarray, block: Box) -> np.ndarray:
    """For each sample: the valid pixels, their mean size, mean and variance, σ, the pedestal and the lift."""
    batch = observation.batch(samples, block)
    found, weight = measure(batch, 1, lift=True), counted(batch).expand_as(batch.observed)
    rows = [total(weight), average(batch.observed.abs(), weight), average(batch.signal, weight)]
    table = torch.stack([one.flatten() for one in (*rows, *found[:4], found.lift)]).cpu().double().numpy()
    scale, sigma, variance, pedestal, lift = table[3:]
    return np.stack([*table[:3], variance * scale**2, sigma * scale, pedestal * scale, lift * scale])


def _weighted_quantile(values: np.ndarray, weights: np.ndarray, fraction: float) -> int:
    """The index of the value below which this fraction of the weight lies."""
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    return int(order[np.searchsorted(cumulative, fraction * cumulative[-1])])


def _typical_block(table: np.ndarray) -> int:
    """The block whose contrast is that of the typical detail. Empty sky would stop at the first step."""
    pixels, variance = table[0].sum(0), table[3].sum(0)
    return _weighted_quantile(variance, pixels * (variance + 1e-300), 0.5)


def _pooled(
    table: np.ndarray, has_variance: bool, count: int, excess: np.ndarray, lifts: bool
) -> Calibration:
    """One calibration from the `_moments` of each channel and block."""
    pixels, size, mean, variance, sigma, pedestal, lift = table

    def over_blocks(values: np.ndarray, weights: np.ndarray = pixels) -> np.ndarray:
        return np.average(values, 1, weights + 1e-300)

    scale = np.where(over_blocks(size) > 0, 2 * over_blocks(size), 1)
    if has_variance:
        noise = [one[_weighted_quantile(one, n, FULL_WEIGHT)] for one, n in zip(sigma, pixels, strict=True)]
    else:
        # A black surround has no noise, and must not drag the estimate down.
        noise = np.sqrt(over_blocks(sigma**2, pixels * (variance > 0)) + excess)
    variance = over_blocks(variance + (mean - over_blocks(mean)[:, None]) ** 2)
    levels = [scale, np.maximum(noise / scale, LEAST_SIGMA), variance / scale**2, pedestal.max(1) / scale]
    return Calibration._make(
        [
            *torch.tensor(np.array(levels))[:, None],
            torch.tensor([[count]]),
            torch.tensor(lift.max(1) / scale * lifts)[None],
        ]
    )
