"""`td.tiled`: the executor alone, for a caller who has chosen the solver and wants nothing analysed."""

import copy
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._utils.conversions import result_dtype
from .._utils.errors import InputError, InputTypeError
from ..core.solver import Solver
from ..io.image import Image
from ..io.locks import locked
from ..psf.forms import as_form
from ..psf.placement import centre_fft_order
from .assembly import Progress
from .budget import tiling_for
from .choice import Choice
from .execution import Executor
from .observation import Observation
from .options import RunOptions
from .plan import Plan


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

    Each sample's scale, noise level and iteration count are found once, and shared by its tiles.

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
    if not isinstance(solver, Solver) or solver.estimates_psf:
        raise InputTypeError(
            f"tiled needs a solver that is given its PSF, not {type(solver).__name__}; "
            "find the PSF on a crop first, then pass it with a solver such as td.AALR()"
        )
    options = RunOptions.of({"tile": tile, "max_memory": max_memory, "device": device})
    y = y.data if isinstance(y, Image) else y
    maps = {"mask": mask, "background": background, "variance": variance, "start": start}
    form = as_form(psf, solver.spatial_dims, getattr(y, "shape", None))
    form = form.replace(centre_fft_order(form.psfs, form.spatial_dims))
    observation = Observation.of(y, form, sigma, **maps, device=device)
    observation = replace(observation, channels=max(1, solver.channel_count(observation.axes)))
    _check_out(out, y, observation.result_shape, client)
    # The caller's solver stays where it is.
    choice = Choice(copy.deepcopy(solver) if device else solver, "", "")
    zeros = np.zeros(observation.axes, int)
    groups = Plan((choice,), zeros, zeros, zeros + 1).groups(observation.channels)
    differentiable = torch.is_tensor(y if out is None else out) and torch.is_grad_enabled()
    with Executor(options, client, out, callback) as executor, torch.set_grad_enabled(differentiable):
        if isinstance(out, str | os.PathLike):
            executor.enter_context(locked(Path(out)))
        tiling = tiling_for(observation, groups, options, options.max_memory, overlap)
        result = executor.run_tiles(observation, groups, tiling).image
    if out is not None:
        return result
    return result.to(result_dtype(y)) if torch.is_tensor(y) else result.numpy()


def _check_out(out: Any, y: Any, shape: tuple[int, ...], client: Any) -> None:
    if isinstance(out, str | os.PathLike):
        source = getattr(getattr(y, "store", None), "root", None) or getattr(y, "path", None)
        if isinstance(source, Path) and source.resolve() == Path(out).resolve():
            raise InputError(f"out must not be the store that y is read from, {out}")
    elif client is not None:
        raise InputError(f"with a client, out must be the path of a Zarr store; got {type(out).__name__}")
    elif out is not None and (out is y or tuple(out.shape) != shape):
        raise InputError(
            f"out must be another array of the shape of the result, {shape}; got {tuple(out.shape)}"
        )
