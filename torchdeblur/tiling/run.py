"""`tiled`: plan the tiles, settle what they share, and restore each."""

import copy
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.batch import apply
from .._utils.checks import result_dtype
from .._utils.devices import moved
from .._utils.errors import InputError
from .._utils.overlap import overlapped
from ..core.calibration import Calibration
from ..core.inputs import valid_pixels
from ..core.progress import report, within
from ..io.image import Image
from ..io.lazy import Box, LazyArray
from ..psf.placement import warn_if_off_centre
from .calibration import calibrate_by_cells, calibration_of, largest_weights
from .job import Job, Sample, checked_job, tile_solvers
from .layout import Tiling, boxes
from .planning import planned
from .store import Store, fingerprint, locked, solver_fingerprint
from .workers import each


class Progress(NamedTuple):
    """What `tiled` tells its callback after each tile.

    Attributes:
        done: The tiles finished so far, over all samples.
        total: The number of tiles.
        reused: How many of those done were found finished from an earlier run.
        tile: The shape of a tile, without its overlap.
        overlap: The overlap on each axis.
        iterations: The steps that this tile's sample takes.
        sample: That sample's index.
    """

    done: int
    total: int
    reused: int
    tile: tuple[int, ...]
    overlap: tuple[int, ...]
    iterations: int
    sample: Sample = ()


def tiled(
    solver: Any,
    y: Any,
    psf: Any,
    tile: int | Sequence[int] | None = 512,
    *,
    overlap: int | Sequence[int] | None = None,
    max_memory: int | str | None = None,
    sigma: Any = None,
    mask: Any = None,
    background: Any = None,
    variance: Any = None,
    start: Any = None,
    out: Any = None,
    device: torch.device | str | None = None,
    client: Any = None,
    callback: Callable[[Progress], object] | None = None,
) -> Any:
    """Restore an image or a volume in overlapping tiles, with nearly the result of `solver(y, psf)`.

    Each sample's scale, noise level and iteration count are settled once, and shared by its tiles.

    Args:
        solver: Any solver that is given its PSF.
        y: A tensor or an array; or pixels on disk that can be sliced, such as `td.io.read(path,
            lazy=True)`, a Zarr array or a memory map. As for a solver, space is on the last axes.
        psf: As for the solver; a `td.psf.Grid`, `Views` or `Oversampled` too.
        tile: The largest side, or shape, of a tile without its overlap. None leaves it to `max_memory`.
        overlap: Pixels added on each side of a tile. By default it follows from the PSF.
        max_memory: A limit such as "2GB" on the working memory of each process. Tiles shrink to fit it. It
            does not cover `y` and the result where those are in memory, or a graph kept for gradients.
        sigma: As for the solver.
        mask: As for the solver; it may be on disk too.
        background: As for the solver; it may be on disk too.
        variance: As for the solver; it may be on disk too.
        start: As for the solver; it may be on disk too.
        out: Where the result goes: an array to fill, or the path of a Zarr store. A job that is run again
            with the same store skips the tiles that it has finished.
        device: Where the tiles are restored, so that an image in main memory can be worked on by a GPU.
        client: A `distributed.Client` whose workers restore the tiles. `out` must be a path, and the
            workers must see it, and the file behind `y`, under the same names.
        callback: Called with a `Progress` after each tile.

    Returns:
        The result: `out` or its Zarr array if given, otherwise a tensor for a tensor and a
        NumPy array for anything else. Gradients pass through a tensor.

    Shape:
        As for the solver. `tile` and `overlap` are in pixels of `y`.

    Examples:
        >>> import torch, torchdeblur as td
        >>> solver, y, psf = td.RichardsonLucy(5), torch.rand(300, 400) + 1, td.psf.gaussian(1.5)
        >>> torch.allclose(td.tiled(solver, y, psf, tile=128), solver(y, psf), atol=1e-3)
        True
    """
    solvers, y = tile_solvers([solver], device), y.data if isinstance(y, Image) else y
    described = {"sigma": sigma, "mask": mask, "background": background, "variance": variance, "start": start}
    job = replace(checked_job(y, psf, solver.spatial_dims, described, device), solvers=solvers, channels=True)
    with locked(Path(out)) if isinstance(out, str | os.PathLike) else nullcontext():
        return run_tiles(job, tile, overlap, max_memory, out, client, callback)


def run_tiles(
    job: Job,
    tile: Any,
    overlap: Any,
    max_memory: Any,
    out: Any,
    client: Any,
    callback: Callable[[Progress], object] | None,
) -> Any:
    """`tiled`, for a job whose samples may have different solvers. The caller locks any store."""
    if not job.psf.view_shape:
        warn_if_off_centre(job.psf.psfs, job.dims)
    on_disk = isinstance(out, str | os.PathLike)
    if client is not None and not on_disk:
        raise InputError(f"with a client, out must be the path of a Zarr store; got {type(out).__name__}")
    shape, samples = job.result_shape, list(np.ndindex(*job.axes))
    if out is not None and not on_disk and (out is job.y or tuple(out.shape) != shape):
        raise InputError(
            f"out must be another array of the shape of the result, {shape}; got {tuple(out.shape)}"
        )
    source = (
        job.y.path if isinstance(job.y, LazyArray) else getattr(getattr(job.y, "store", None), "root", None)
    )
    if on_disk and isinstance(source, Path) and source.resolve() == Path(out).resolve():
        raise InputError(f"out must not be the store that y is read from, {out}")
    dtype = "float64" if str(job.y.dtype).endswith("float64") else "float32"
    if out is None:
        out = (
            job.y.new_empty(shape, dtype=result_dtype(job.y))
            if torch.is_tensor(job.y)
            else np.empty(shape, dtype)
        )
    if not samples:
        return out

    tiling = planned(job, tile, overlap, max_memory, getattr(torch, dtype))
    store = Store(Path(out), shape, job.psf.scene_shape(tiling.tile), dtype) if on_disk else None
    tiles = boxes(tiling.frame, tiling.tile)
    firsts = [sample for sample in samples if job.together(sample)[0] == sample]
    at_hand = (torch.is_tensor(job.y) or type(job.y) is np.ndarray) and max_memory is None and client is None
    if job.has_mask_values:
        job = replace(job, largest_weights=largest_weights(job, samples, tiles, client))
    with torch.set_grad_enabled(torch.is_grad_enabled() and torch.is_tensor(out)):
        if len(tiles) == 1:
            tiling = tiling._replace(periodic=False)
            calibrations: dict[Sample, Calibration | None] = dict.fromkeys(samples)
        elif at_hand and job.device is None:
            whole = tuple(slice(0, n) for n in tiling.frame)
            calibrations = {}
            for sample in firsts:
                found = job.solver(sample).calibrate(**job.cut_together(sample, whole))
                for index, one in enumerate(job.together(sample)):
                    calibrations[one] = Calibration._make(field.flatten()[index] for field in found)
        else:
            calibrations = {**calibrate_by_cells(job, samples, tiles, tiling, client)}
        if tiling.periodic:
            job = replace(job, solvers=tuple(map(_with_open_boundary, job.solvers)))

        places = [(sample, box) for sample in firsts for box in tiles]
        tasks = [
            (
                sample,
                box,
                tiling,
                [calibrations[one] for one in job.together(sample)],
                store,
                (n, len(places)),
            )
            for n, (sample, box) in enumerate(places)
        ]
        reused, count = 0, len(samples) * len(tiles)
        ahead = client is None and not (at_hand or torch.is_tensor(job.y)) and len(tiles) > 1
        results = _reading_ahead(job, tasks) if ahead else each(_restore, job, tasks, client)
        for done, restored in enumerate(chain.from_iterable(results), 1):
            reused += restored.reused
            if restored.values is not None:
                values = restored.values
                out[restored.place] = values.to(out.device) if torch.is_tensor(out) else values.cpu().numpy()
            if client is not None:
                report("tiles", done, count)
            if callback is not None:
                callback(
                    Progress(
                        done,
                        count,
                        reused,
                        tiling.tile,
                        tiling.overlap,
                        restored.iterations,
                        restored.place[: -job.dims],
                    )
                )
    return store.array() if store else out


def _with_open_boundary(solver: Any) -> Any:
    """A periodic frame wraps round, but its tiles do not. The copy shares the solver's parameters."""
    solver = copy.deepcopy(solver, {id(parameter): parameter for parameter in solver.parameters()})
    for module in solver.modules():
        if hasattr(module, "boundary"):
            module.boundary = "open"
    return solver


class _Restored(NamedTuple):
    place: tuple[Any, ...]
    values: Tensor | None
    iterations: int
    reused: bool


def _reading_ahead(job: Job, tasks: Sequence[tuple[Any, ...]]) -> Iterator[list[_Restored]]:
    """`_restore` for each task, while the next one's pixels are read."""

    def read(index: int) -> Any:
        if index == len(tasks):
            return None
        sample, tile, tiling = tasks[index][:3]
        return replace(job, device=None).cut_together(sample, tiling.window(tile))

    arguments = read(0)
    for index, task in enumerate(tasks):
        arguments["y"] = moved(arguments["y"], job.device or "cpu")
        work = partial(_restore, job, *(*task, arguments))
        restored, arguments = overlapped(work, partial(read, index + 1))
        yield restored


def _restore(
    job: Job,
    sample: Sample,
    tile: Box,
    tiling: Tiling,
    calibrations: Sequence[Any],
    store: Store | None,
    number: tuple[int, int],
    arguments: dict[str, Any] | None = None,
) -> list[_Restored]:
    """Restore one tile of a sample, and of those tied to it. With a store, it goes there and not back."""
    window = tiling.window(tile)
    places = [(*one, *job.psf.scene_window(tile)) for one in job.together(sample)]
    arguments, solver = arguments or job.cut_together(sample, window), job.solver(sample)
    if calibrations[0] is None:
        valid = valid_pixels(arguments["y"], arguments["mask"])
        calibration = solver.calibrate(**arguments) if valid is None or valid.any() else calibration_of()
    elif len(calibrations) == 1:
        calibration = calibrations[0]
    else:
        calibration = apply(lambda *fields: torch.stack(fields), *calibrations)
        calibration = calibration._replace(iterations=calibration.iterations.max())
    steps, inputs = int(calibration.iterations.max()), ""
    if store is not None:
        # Rounded, since a sum's last digits depend on the number of threads.
        levels = [f"{value:.3g}" for field in calibration for value in field.flatten().tolist()]
        psf = arguments["psf"]
        values = [*(arguments | {"psf": psf.psfs}).values(), type(psf).__name__, psf.arguments]
        inputs = fingerprint([solver_fingerprint(solver), *values, window, levels, steps])
        if all(store.has(place, inputs) for place in places):
            return [_Restored(place, None, steps, True) for place in places]
    inner = tuple(slice(t.start - w.start, t.stop - w.start) for t, w in zip(tile, window, strict=True))
    with within("tile", *number):
        restored = solver(**arguments, calibration=calibration)[(..., *job.psf.scene_window(inner))]
    parts = list(zip(places, restored.reshape(len(places), *restored.shape[-job.dims :]), strict=True))
    if store is None:
        return [_Restored(place, part, steps, False) for place, part in parts]
    for place, part in parts:
        store.put(place, inputs, part.cpu().numpy())
    return [_Restored(place, None, steps, False) for place in places]
