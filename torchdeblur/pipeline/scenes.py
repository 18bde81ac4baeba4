"""What kind of data each sample is, as far as the choice of a solver goes."""

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.batch import TINY, average, quantile, root
from ..core.batch import Batch
from ..core.calibration import measure
from ..core.problem import build_problem
from ..noise import details, fit_model
from .observation import Observation
from .windows import busiest_window, busiest_windows, evenly_spaced

Scene = Literal["photograph", "points", "objects", "volume", "signal", "signed", "sky"]

# A larger sample is classified on a window of this many pixels.
_CLASSIFIED_PIXELS = 2**20
# At most this many samples of a series vote on its class.
_VOTERS = 7
# Noise counts as photon noise if its variance changes by this fraction over one standard deviation of the
# intensity. Photon noise on a photograph gives about 0.4, and constant noise under 0.05.
_PHOTON_SLOPE = 0.15
# Above this `Problem.spikiness`, the detail is that of isolated points.
_POINTS = 0.7
# A scene is mostly dark field if its median lies within this fraction of its range above its darkest tenth.
# That holds for three in four fluorescence micrographs, and for one photograph in thirty.
_DARK_FIELD = 0.1
# A scene is signed if this fraction of its energy lies further below zero than its noise explains.
_NEGATIVE = 0.01
# A sky was subtracted if this fraction of the pixels is negative; or the second, in what may be a photograph.
_BELOW_SKY = (0.03, 0.25)
# Three planes are one picture if the differences over _LAG pixels of two of them correlate this well.
_ALIKE, _LAG = 0.5, 6
# Floats are a picture's if this quantile lies in this range: about [0, 1], with room for noise and lights.
_BRIGHT, _UNIT_RANGE = 0.95, (0.01, 2)


class SceneClass(NamedTuple):
    """One sample's kind of scene, and whether its noise grows with the intensity.

    `colour` is whether it is the red, green or blue of a picture. `counts` is whether its values are in a
    unit of their own, as no picture's are.
    """

    scene: Scene
    poisson: bool
    colour: bool = False
    counts: bool = False


def in_unit_range(values: Tensor, valid: Tensor) -> Tensor:
    """Whether each sample lies in about [0, 1], and fills some of that range."""
    bright = quantile(values, valid, _BRIGHT)
    return (bright > _UNIT_RANGE[0]) & (bright <= _UNIT_RANGE[1])


@torch.no_grad()
def classify(observation: Observation, *, astronomical: bool, by_range: bool) -> list[SceneClass | None]:
    """Each sample's class; `None` if it has no valid pixel. In `astronomical` data, a background is a sky.

    With `by_range`, what is not `in_unit_range` is in counts.

    The colours of a picture, the planes of a stack and the frames of a series vote for one class. Samples
    along any other axis are independent, so that none depends on what else is in the batch.
    """
    series = observation.series("MTZS")
    voters = [evenly_spaced(members, _VOTERS) for members in series]
    found: dict[int, SceneClass] = {}
    everyone = np.sort(np.ravel(voters)).astype(int)
    for samples, _, batch in busiest_windows(observation, everyone, _CLASSIFIED_PIXELS):
        counts = (~in_unit_range(batch.observed, batch.mask > 0)).flatten().tolist() if by_range else None
        for index, scene in enumerate(scene_classes(batch, astronomical=astronomical)):
            found[samples[index]] = scene._replace(counts=bool(counts and counts[index]))
    classes: dict[int, SceneClass | None] = {}
    for members, voting in zip(series, voters, strict=True):
        classes |= dict.fromkeys(members, commonest([found.get(sample) for sample in voting]))
    return [classes[sample] for sample in observation.samples]


def commonest(classes: list[SceneClass | None]) -> SceneClass | None:
    """The class that most samples have."""
    return next((one for one, _ in Counter(filter(None, classes)).most_common(1)), None)


def scene_classes(batch: Batch, *, astronomical: bool) -> list[SceneClass]:
    """The class of each sample of a batch."""
    problem = build_problem(batch, measure(batch, 1), "open", short_margins=True)
    found = details(problem.observed, problem.mask * (problem.weight > 0.5))
    deviation = root(average((found.level - average(found.level, found.weight)).square(), found.weight))
    slope = fit_model(found).gain * deviation / (average(found.squared, found.weight) + TINY)
    smoothed, seen = problem.blur.adjoint(problem.blur.sample(problem.filled())), problem.scene_weight
    negative = average((-smoothed - 3 * problem.sigma).relu().square(), seen)
    signs = [
        slope > _PHOTON_SLOPE,
        negative > _NEGATIVE * average(smoothed.square(), seen),
        problem.spikiness(smoothed) > _POINTS,
    ]
    below = average(((batch.signal if astronomical else batch.observed) < 0).to(smoothed), batch.mask)
    signs += [below > fraction for fraction in _BELOW_SKY]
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
def is_colour(observation: Observation, samples: np.ndarray) -> bool:
    """Whether three 2-D samples show one scene, as red, green and blue do."""
    window = busiest_window(observation.y, 2, _CLASSIFIED_PIXELS, observation.indices(samples)[1])
    batch = observation.batch(samples, window)
    valid = batch.mask.expand_as(batch.observed) > 0
    planes = torch.where(valid, batch.observed, torch.nan)
    # Differences over a few pixels: finer ones are noise, and coarser ones agree by chance.
    down, across = planes[:, _LAG:] - planes[:, :-_LAG], planes[..., _LAG:] - planes[..., :-_LAG]
    steps = torch.cat([down.flatten(1), across.flatten(1)], 1).nan_to_num(0)
    return bool(torch.cosine_similarity(steps, steps.roll(1, 0), 1, TINY).max() > _ALIKE)


def _has_dark_field(plane: np.ndarray) -> bool:
    values = plane[np.isfinite(plane)]
    dark, median, bright = np.percentile(values, [10, 50, 99.5]) if len(values) else (0, 0, 0)
    return bool(median - dark < _DARK_FIELD * (bright - dark - 1e-4))
