"""The tiles for a job: what was asked for, shrunk to fit a memory limit."""

import math
from typing import Any

import torch

from .._utils.checks import per_axis
from .._utils.errors import InputError
from .._utils.messages import warn
from .job import Job
from .layout import Tiling, boxes, overlap_for, plan
from .memory import bytes_per_pixel, canvas_pixels, parse_bytes, working_memory

# Where a limit makes the tiles cost this many times the whole image's work, the caller is told.
_WASTEFUL = 6


def planned(job: Job, tile: Any, overlap: Any, max_memory: Any, dtype: torch.dtype) -> Tiling:
    """The tiling for the arguments of `tiled`, when it computes in `dtype`."""
    psf = job.psf
    if overlap is None:
        fine = overlap_for(psf.psfs.detach().cpu().double().reshape(-1, *psf.kernel).numpy())
        overlap = [math.ceil(pixels / factor) for pixels, factor in zip(fine, psf.factors, strict=True)]
    tile = job.frame if tile is None else per_axis("tile", tile, job.dims)
    periodic = job.solvers[0].boundary == "periodic"
    wanted = Tiling(job.frame, tile, per_axis("overlap", overlap, job.dims, 0), periodic)
    if periodic and psf.varies:
        raise InputError("tiled takes a Grid of PSFs only with the open boundary")
    if max_memory is None:
        return plan(wanted, lambda _: 0, 0)
    budget, costs = working_memory(parse_bytes(max_memory)), [cost_of(job, one, dtype) for one in job.solvers]

    def needs(tiling: Tiling) -> float:
        # A sample in one tile stops for itself, and that can take a twin run of the same size.
        alone = tiling.tile == tiling.frame
        return max(
            cost
            * canvas_pixels(solver, tiling.largest_window, psf)
            * (1 + (alone and solver.iterations == "auto"))
            for solver, cost in zip(job.solvers, costs, strict=True)
        )

    tiling = plan(wanted, needs, budget)
    part, whole = (canvas_pixels(job.solvers[0], shape, psf) for shape in (tiling.largest_window, job.frame))
    waste = len(boxes(tiling.frame, tiling.tile)) * part / whole
    if waste > _WASTEFUL and needs(wanted) > budget:
        warn(f"tiles that fit the memory limit are mostly overlap, at about {waste:.0f} times the work")
    return tiling


def cost_of(job: Job, solver: Any, dtype: torch.dtype) -> float:
    """The bytes that one of a job's solvers takes for each pixel of its canvas."""
    device = next((parameter.device for parameter in solver.parameters()), None)
    like = torch.empty(0, dtype=dtype, device=device)
    channels = solver.channel_count(job.axes) if job.channels and hasattr(solver, "channel_count") else 1
    return bytes_per_pixel(solver, job.psf, like, weighted=job.weighted, channels=channels)
