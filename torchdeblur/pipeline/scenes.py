"""What kind of data each sample is, as far as the choice of a solver goes."""

import math
from typing import Literal, NamedTuple

import numpy as np
import torch

from .._utils.batch import TINY, average, root, select
from ..core.batch import Batch
from ..core.calibration import measure
from ..core.problem import build_problem
from ..noise import details, fit_model
from .crops import in_batches

Scene = Literal["photograph", "points", "objects", "volume", "signal", "signed", "sky"]

# Noise counts as photon noise if its variance changes by this share over one standard deviation of the
# intensity. Photon noise on a photograph gives about 0.4, and constant noise under 0.05.
_PHOTON_SLOPE = 0.15
# Above this `Problem.spikiness`, the detail is that of isolated points.
_POINTS = 0.7
# A scene is mostly dark field if its median lies within this share of its range above its darkest tenth.
# That holds for three in four fluorescence micrographs, and for one photograph in thirty.
_DARK_FIELD = 0.1
# A scene is signed if this share of its energy lies further below zero than its noise explains.
_NEGATIVE = 0.01
# A sky was subtracted if this share of the pixels is negative; or the second, in what may be a photograph.
_BELOW_SKY = (0.03, 0.25)
# Three planes are one picture if the differences over _LAG pixels of two of them correlate this well.
_ALIKE, _LAG = 0.5, 6


class SceneClass(NamedTuple):
    """One sample's kind of scene, and whether its noise grows with the intensity.

    `colour` is whether it is the red, green or blue of a picture.
    """

    scene: Scene
    poisson: bool
    colour: bool = False


@torch.no_grad()
def classify_scenes(batch: Batch, astronomical: bool = False) -> list[SceneClass]:
    """Look at each sample of a batch. In an `astronomical` one, a background is a sky."""
    parts = in_batches(range(len(batch.observed)), math.prod(batch.observed.shape[1:]), batch.observed.device)
    return [
        found
        for part in parts
        for found in _classes(select(batch, slice(part[0], part[-1] + 1)), astronomical)
    ]


def _classes(batch: Batch, astronomical: bool) -> list[SceneClass]:
    problem = build_problem(batch, measure(batch, 1), "open")
    found = details(problem.observed, problem.mask * (problem.weight > 0.5))
    spread = root(average((found.level - average(found.level, found.weight)).square(), found.weight))
    slope = fit_model(found).gain * spread / (average(found.squared, found.weight) + TINY)
    smoothed, seen = problem.blur.adjoint(problem.blur.sample(problem.filled())), problem.scene_weight
    negative = average((-smoothed - 3 * problem.sigma).relu().square(), seen)
    signs = [
        slope > _PHOTON_SLOPE,
        negative > _NEGATIVE * average(smoothed.square(), seen),
        problem.spikiness(smoothed) > _POINTS,
    ]
    below = average(((batch.signal if astronomical else batch.observed) < 0).to(smoothed), batch.mask)
    signs += [below > share for share in _BELOW_SKY]
    dims = smoothed.ndim - 1
    planes = torch.where(seen > 0, smoothed, torch.nan).cpu().numpy() if dims == 2 else None
    classes = []
    for index, (poisson, signed, points, partly_below, below_sky) in enumerate(
        torch.stack(signs, 1).flatten(1).tolist()
    ):
        if signed or points:
            scene: Scene = "signed" if signed else "points"
        elif planes is None:
            scene = "volume" if dims == 3 else "signal"
        else:
            scene = "objects" if _has_dark_field(planes[index]) else "photograph"
        sky = (
            partly_below and (astronomical or points) if scene != "photograph" or astronomical else below_sky
        )
        scene = "sky" if sky and dims == 2 and not signed else scene
        # A variance that is given says all about the noise.
        classes.append(SceneClass(scene, poisson and not signed and not batch.variance_given))
    return classes


@torch.no_grad()
def is_colour(batch: Batch) -> bool:
    """Whether each three samples of a batch show one 2-D scene, as red, green and blue do."""
    if batch.observed.ndim != 3 or len(batch.observed) % 3 or min(batch.observed.shape) == 0:
        return False
    valid = batch.mask.expand_as(batch.observed) > 0
    planes = torch.where(valid, batch.observed, torch.nan)
    # Differences over a few pixels: finer ones are noise, and coarser ones agree by chance.
    down, across = planes[:, _LAG:] - planes[:, :-_LAG], planes[..., _LAG:] - planes[..., :-_LAG]
    steps = torch.cat([down.flatten(1), across.flatten(1)], 1).nan_to_num(0).unflatten(0, (-1, 3))
    return bool((torch.cosine_similarity(steps, steps.roll(1, 1), 2, TINY).amax(1) > _ALIKE).all())


def _has_dark_field(plane: np.ndarray) -> bool:
    values = plane[np.isfinite(plane)]
    dark, median, bright = np.percentile(values, [10, 50, 99.5]) if len(values) else (0, 0, 0)
    return bool(median - dark < _DARK_FIELD * (bright - dark - 1e-4))
