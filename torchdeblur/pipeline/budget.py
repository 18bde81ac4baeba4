"""The one model of memory: how many images to restore at once, or in what tiles."""

import math
from typing import Any

import numpy as np
import torch

from .._utils.checks import per_axis
from .._utils.devices import free_memory
from .._utils.errors import InputError, option_name
from .._utils.messages import warn
from ..io.memory import available_memory
from ..tiling.layout import Tiling, boxes, overlap_for, shrunk_to_fit
from ..tiling.memory import bytes_per_pixel, canvas_pixels, working_memory
from .observation import Observation
from .options import ResourceOptions, side
from .plan import Groups

# No solver takes this many bytes for each pixel of its canvas, so what fits at that rate is not measured.
_MOST_BYTES = 4000
# A solver that estimates its PSF holds about this many copies of its image.
_BLIND_COPIES = 25
# Fixed, and not read from the machine, so that a job that is run again has the same tiles and can resume.
_TILE_BYTES = 2 * 10**9
# On a cluster, even an image that would fit one worker is cut into tiles of this side, to keep them all busy.
_CLUSTER_TILE = {1: 2048, 2: 2048, 3: 256}
# Where a limit makes the tiles cost this many times the whole image's work, the caller is told.
_WASTEFUL = 6


def images_at_once(observation: Observation, groups: Groups, options: ResourceOptions) -> int:
    """How many images to restore in one call; 0 if they need tiles."""
    images = max(len(samples) for _, samples in groups)
    if groups[0][0].estimates_psf:
        _check_untiled(observation, options)
        return images
    if options.tile or options.on_cluster:
        return 0
    images = min(images, options.batch_size or images)
    if not observation.is_readable:
        return images
    free = free_memory(observation.device)
    budget = working_memory(min(filter(None, [free, options.max_memory]), default=available_memory()))
    for solver, samples in groups:
        pixels = canvas_pixels(solver, observation.frame, observation.psf)
        if _MOST_BYTES * pixels * samples.size * math.prod(observation.psf.view_shape) > budget:
            images = min(images, int(budget / (pixels * _cost(observation, solver, samples))))
    return images


def tile_limit(observation: Observation, options: ResourceOptions) -> int:
    """The memory that tiles are to fit."""
    limit = options.max_memory or _TILE_BYTES
    while limit > (free_memory(observation.device) or limit):
        limit //= 2
    return limit


def tiling_for(
    observation: Observation, groups: Groups, options: ResourceOptions, limit: int | None, overlap: Any = None
) -> Tiling:
    """The tiles that were asked for, shrunk to fit any limit."""
    psf, frame, dims = observation.psf, observation.frame, observation.dims
    if not groups:
        return Tiling.of_one(frame)
    if overlap is None:
        fine = overlap_for(psf.psfs.detach().cpu().double().reshape(-1, *psf.kernel).numpy())
        least = max(solver.capabilities.reach for solver, _ in groups) if dims == 2 else 0
        overlap = [math.ceil(max(pixels, least) / n) for pixels, n in zip(fine, psf.factors, strict=True)]
    tile = side(options.tile) or (_CLUSTER_TILE[dims] if options.on_cluster else frame)
    periodic = groups[0][0].boundary == "periodic"
    if periodic and psf.varies:
        raise InputError("tiles take a Grid of PSFs only with the open boundary")
    wanted = Tiling(
        frame, per_axis(option_name("tile"), tile, dims), per_axis("overlap", overlap, dims, 0), periodic
    )
    costs = [(solver, _cost(observation, solver, samples)) for solver, samples in groups] if limit else []

    def needs(tiling: Tiling) -> float:
        return max((cost * canvas_pixels(one, tiling.largest_window, psf) for one, cost in costs), default=0)

    budget = working_memory(limit or 0)
    tiling = shrunk_to_fit(wanted, needs, budget)
    part, whole = (canvas_pixels(groups[0][0], shape, psf) for shape in (tiling.largest_window, frame))
    waste = len(boxes(frame, tiling.tile)) * part / whole
    if waste > _WASTEFUL and needs(wanted) > budget:
        message = f"tiles that fit the memory limit are mostly overlap, at about {waste:.0f} times the work"
        warn(message, "resources")
    return tiling


def _cost(observation: Observation, solver: Any, samples: np.ndarray) -> float:
    """The bytes that a solver takes for each pixel of one image's canvas."""
    device = next((parameter.device for parameter in solver.parameters()), None)
    like = torch.empty(0, dtype=observation.dtype, device=device)
    weighted, channels = observation.is_weighted, samples.shape[1]
    return bytes_per_pixel(solver, observation.psf, like, weighted=weighted, channels=channels)


def _check_untiled(observation: Observation, options: ResourceOptions) -> None:
    """A solver that estimates its PSF would find another in each tile."""
    needed = _BLIND_COPIES * math.prod(observation.y.shape) * observation.dtype.itemsize
    limited = options.max_memory or not torch.is_tensor(observation.y)
    too_large = limited and needed > working_memory(options.max_memory or available_memory())
    if options.on_cluster or options.tile or too_large:
        raise InputError(
            f"this blind method cannot work in tiles; find the PSF on a crop with {option_name('save_psf')}, "
            f"then give it as {option_name('psf')}"
        )
