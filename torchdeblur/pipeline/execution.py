"""Run a job: whole if that fits in memory, and otherwise in smaller batches, or in tiles."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from shutil import rmtree
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import as_tensor
from .._utils.devices import free_memory, moved
from .._utils.errors import InputError, is_out_of_memory
from .._utils.messages import each_image, note
from .._utils.tracing import readable
from ..core.result import Result
from ..io.memory import available_memory
from ..psf.forms import Form
from ..tiling.job import Job, tile_solvers
from ..tiling.memory import canvas_pixels, parse_bytes, working_memory
from ..tiling.planning import cost_of
from ..tiling.run import Progress, run_tiles
from ..tiling.store import locked
from ..tiling.workers import cluster
from .options import Options, side

# A solver that estimates its PSF cannot be tiled. It is refused if this many copies of the image do not fit.
_BLIND_IMAGES = 25
# No solver takes this many bytes for each pixel of its canvas, so an image that fits at that is not measured.
_MOST_BYTES = 4000
# The copies of the data that are held beside the solver's own.
_HELD_IMAGES = 4
# After running out of memory, tiles are tried with half as much this many times.
_HALVINGS = 4
# Fixed, not read from the machine, so that a job that is run again has the same tiles and can resume.
_DEFAULT_BUDGET = "2GB"


def memory_budget(options: Options) -> int:
    """The bytes of main memory that a run may take."""
    return parse_bytes(options.max_memory) if options.max_memory else available_memory()


@contextmanager
def execute(job: Job, options: Options, dtype: torch.dtype, *, blind: bool) -> Iterator[Result]:
    """The result of a job. Its image may be a store of tiles, which lasts until the block succeeds.

    Args:
        job: The job.
        options: Where and in how much memory it runs.
        dtype: The type that it computes in.
        blind: Whether its PSF is only a placeholder.
    """
    job, estimating = job.with_shared_sigma(), job.solvers[0].estimates_psf
    size = math.prod(job.y.shape) * dtype.itemsize
    if estimating:
        limited = options.max_memory or not torch.is_tensor(job.y)
        too_large = limited and _BLIND_IMAGES * size > working_memory(memory_budget(options))
        if options.on_cluster or options.tile or too_large:
            raise InputError(
                "this blind method cannot work in tiles; "
                "find the PSF on a crop with --save-psf, then give it as --psf"
            )
        yield _estimating(_in_memory(job, options), options, blind)
    elif (result := untiled(job, options, dtype)) is not None:
        yield result
    else:
        large = size * math.prod(job.psf.factors) > memory_budget(options) / (16 if options.max_memory else 8)
        with _tile_store(options, large) as store:
            yield _in_tiles(job, options, store)


def untiled(job: Job, options: Options, dtype: torch.dtype) -> Result | None:
    """The result, from as many images at a time as memory holds; `None` if the job needs tiles."""
    if options.on_cluster or options.tile:
        return None
    most = min(_images_that_fit(job, options, dtype), options.batch_size or math.inf)
    while most:
        try:
            return _whole(_in_memory(job, options), options, int(most))
        except Exception as error:
            if not is_out_of_memory(error):
                raise
        # Out here the error's frames are gone, and their tensors with them.
        most //= 2
        note(f"Out of memory, so the work goes on {f'{most} at a time' if most else 'in tiles'}")
    return None


def _samples_in_image(job: Job) -> int:
    """Here an image is a plane or a volume, with all its channels if a solver ties them."""
    return max(1, job.axes[-1]) if job.channels and _ties_last_axis(job) else 1


def _images_that_fit(job: Job, options: Options, dtype: torch.dtype) -> int:
    """How many images can be restored at once."""
    images = max(1, math.prod(job.axes) // _samples_in_image(job))
    if torch.is_tensor(job.y) and not readable(job.y):
        return images
    limit = free_memory(job.device)
    if limit is None:
        limit = memory_budget(options)
    elif options.max_memory:
        limit = min(limit, memory_budget(options))
    budget = working_memory(limit)
    pixels = [canvas_pixels(solver, job.frame, job.psf) * math.prod(job.axes) for solver in job.solvers]
    if _MOST_BYTES * max(pixels) * math.prod(job.psf.view_shape) <= budget:
        return images
    needed = max(cost_of(job, one, dtype) * count for one, count in zip(job.solvers, pixels, strict=True))
    if needed <= budget:
        return images
    # In smaller batches, the data and the result are still held whole.
    held = _HELD_IMAGES * math.prod(job.result_shape) * math.prod(job.psf.view_shape) * dtype.itemsize
    return max(0, int((budget - held) / needed * images)) if torch.is_tensor(job.y) else 0


def _in_memory(job: Job, options: Options) -> Job:
    """A job with all its arrays as tensors, and its data and solvers on the device."""

    def loaded(name: str, values: Any) -> Any:
        return as_tensor(name, values) if hasattr(values, "shape") else values

    y = as_tensor("y", job.y)
    y = moved(y, job.device or y.device)
    if readable(y) and not y.isfinite().all():
        for image in each_image():
            if missing := int((~y[image].isfinite()).sum()):
                fate = "kept" if options.keep_nan else "filled in"
                note(f"{missing} of {y[image].numel()} pixels are missing or saturated, and are {fate}")
    maps = {name: loaded(name, values) for name, values in job.maps.items()}
    solvers = tuple(solver.to(y.device) for solver in job.solvers)
    return replace(job, y=y, maps=maps, start=loaded("start", job.start), solvers=solvers)


def _described(job: Job, pick: Any) -> dict[str, Any]:
    """A solver's keywords, with `pick` applied to each that has the batch axes."""
    shapes = dict.fromkeys(job.maps, job.y.shape) | {"start": job.result_shape}
    arrays = {**job.maps, "start": job.start}
    found = {
        name: pick(value.expand(shapes[name])) if torch.is_tensor(value) else value
        for name, value in arrays.items()
    }
    return found | {"sigma": None if job.sigma is None else pick(job.sigma)}


def _whole(job: Job, options: Options, most: int) -> Result:
    """Run together the samples of `most` images that share a solver, and whose noise is stated or is not."""
    stated = np.zeros(job.axes, bool)
    if job.sigma is not None:
        stated = (
            job.sigma.reshape(*job.axes, -1).isfinite().all(-1).cpu().numpy()
            if readable(job.y) and stated.size
            else ~stated
        )
    images = np.arange(stated.size).reshape(job.axes) // _samples_in_image(job)
    kinds = images // most * len(job.solvers) + job.assignment
    groups = 2 * kinds + stated
    # A solver that ties channels must not take another axis for them.
    misread = not job.channels and _ties_last_axis(job)
    if len(np.unique(groups)) <= 1 and not misread:
        described = {**job.maps, "start": job.start, "sigma": job.sigma if stated.all() else None}
        return job.solvers[0].solve(job.y, job.psf, history=options.report is not None, **described)
    image, counts = job.y.new_zeros(job.result_shape), job.y.new_zeros(job.axes, dtype=torch.int64)
    reasons = []
    for group in np.unique(groups):
        solver, chosen = job.solvers[group // 2 % len(job.solvers)], torch.tensor(groups == group)
        size = len(job.together(tuple(np.argwhere(groups == group)[0])))

        def pick(values: Tensor, chosen: Tensor = chosen, size: int = size) -> Tensor:
            return values[chosen].unflatten(0, (-1, size))

        described = _described(job if group % 2 else replace(job, sigma=None), pick)
        psf = job.psf
        if psf.batch_shape:
            psf = psf.replace(pick(psf.psfs.expand(*job.axes, *psf.kernel)))
        part = solver.solve(pick(job.y), psf, history=False, **described)
        image[chosen], counts[chosen] = part.image.flatten(0, 1), part.iterations.flatten()
        reasons.append(part.reason)
    return Result(image, _unit_sum(job.psf), counts, reason="cap" if "cap" in reasons else reasons[0])


def _ties_last_axis(job: Job) -> bool:
    return any(
        getattr(one, "ties_channels", False) and one.channel_count(job.axes) > 1 for one in job.solvers
    )


def _estimating(job: Job, options: Options, blind: bool) -> Result:
    """Run a solver that finds a PSF for each image `(C, *space)`."""
    channels = job.channels
    axes = job.axes if channels else (*job.axes, 1)

    def images(values: Tensor) -> Tensor:
        return values.reshape(math.prod(axes[:-1]), axes[-1], *values.shape[len(job.axes) :])

    psf = job.psf
    if len(psf.batch_shape) > channels:
        kernels = psf.psfs if channels else psf.psfs.unsqueeze(-psf.spatial_dims - 1)
        psf = psf.replace(kernels.expand(*axes[:-1], -1, *psf.kernel).flatten(0, len(axes) - 2))
    result = job.solvers[0].solve(
        images(job.y), None if blind else psf, history=options.report is not None, **_described(job, images)
    )
    found = result.psf.reshape(*job.axes[: len(axes) - 1], *result.psf.shape[1 + (not channels) :])
    return replace(
        result,
        image=result.image.reshape(job.y.shape),
        psf=found[0] if found.shape[: -job.dims] == (1,) else found,
        iterations=result.iterations.reshape(job.axes),
        history={name: curve.reshape(len(curve), *job.axes) for name, curve in result.history.items()},
    )


@contextmanager
def _tile_store(options: Options, large: bool) -> Iterator[Path | None]:
    """Where finished tiles wait: beside the output, so that a run can resume; or `None` for main memory."""
    if options.output is None:
        if not options.on_cluster:
            yield None
            return
        if options.scheduler:
            raise InputError("with scheduler, give an output in a folder that the workers can see")
        with TemporaryDirectory() as folder:
            yield Path(folder, "tiles")
        return
    store = options.output.with_name(f".{options.output.name}.tiles")
    if not (options.on_cluster or large or store.exists()):
        yield None
        return
    with locked(store):
        try:
            yield store
        except BaseException:
            if any(store.glob("finished/*")):
                note(f"The finished tiles are kept in {store}; run the same command again to resume")
            elif (store / "finished").is_dir():
                rmtree(store)
            raise
        rmtree(store)


def _in_tiles(job: Job, options: Options, store: Path | None) -> Result:
    seen: list[Progress] = []

    def advance(progress: Progress) -> None:
        if not seen:
            tile, overlap = ("×".join(map(str, sides)) for sides in (progress.tile, progress.overlap))
            note(f"Tiles: {progress.total} of {tile}, overlapping by {overlap}")
        seen.append(progress)

    with ExitStack() as stack:
        client = None
        if options.on_cluster:
            client = stack.enter_context(cluster(options.scheduler, options.workers))
            count = len(client.nthreads())
            note(f"Cluster: {count} worker{'s' * (count != 1)}" + ("" if count else "; waiting for one"))
        # On a cluster, even an image that would fit one worker is cut up, to keep them all busy.
        tile = side(options.tile) or (client and (256 if job.dims == 3 else 2048))
        # On a cluster, each worker picks the device for itself.
        device = options.device if client else job.device
        job = replace(job, solvers=tile_solvers(job.solvers, device), device=device)
        budget = parse_bytes(options.max_memory or _DEFAULT_BUDGET)
        while not client and budget > (free_memory(device) or budget):
            budget //= 2
        for left in reversed(range(_HALVINGS + 1)):
            try:
                image = run_tiles(job, tile, None, budget, store, client, advance)
                break
            except Exception as error:
                # Finished tiles in a store are kept for another run, which smaller ones could not use.
                if not (left and is_out_of_memory(error)) or store is not None:
                    raise
            budget //= 2
            seen.clear()
            note("Out of memory, so the work starts again in smaller tiles")
    if seen and seen[-1].reused:
        note(f"Resumed: {seen[-1].reused} of {seen[-1].total} tiles were already finished")
    counts = torch.zeros(job.axes, dtype=torch.int64)
    for progress in seen:
        counts[progress.sample] = progress.iterations
    fixed = all(solver.iterations != "auto" for solver in job.solvers)
    return Result(image, _unit_sum(job.psf), counts, reason="iterations" if fixed else "calibration")


def _unit_sum(psf: Form) -> Any:
    return psf.replace(psf.psfs / psf.psfs.sum(tuple(range(-psf.spatial_dims, 0)), keepdim=True)).for_caller()
