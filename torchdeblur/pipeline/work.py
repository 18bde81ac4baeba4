"""One item of work: a tile of some samples, restored here or on a worker. A whole image is one tile."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from .._utils.batch import apply
from ..core.calibration import Calibration
from ..core.result import Result
from ..io.lazy import Box
from ..tiling.layout import relative
from ..tiling.store import Store, fingerprint, solver_fingerprint
from .observation import Observation


class Item(NamedTuple):
    """What one call of a solver restores.

    Attributes:
        solver: The solver's index.
        samples: A row for each image, of the samples that the solver ties.
        tile: The part of the frame that is kept.
        window: The tile with its overlap.
        calibration: That of the whole sample; `None` if the solver sees it whole, and finds its own.
    """

    solver: int
    samples: np.ndarray
    tile: Box
    window: Box
    calibration: Calibration | None


def read_item(observation: Observation, solvers: Sequence[Any], item: Item) -> dict[str, Any]:
    """The solver's arguments. They have an axis of channels only for a solver that would look for one."""
    ties = solvers[item.solver].ties_channels
    return observation.read(item.samples if ties else item.samples[:, 0], item.window)


def restore_item(
    observation: Observation,
    solvers: Sequence[Any],
    store: Store | None,
    history: bool,
    item: Item,
    data: dict[str, Any] | None = None,
) -> tuple[Result, bool]:
    """The item's result, and whether a store had it already.

    The image and the counts have one first axis, for the samples. The image is `None` if it is in the store,
    and the PSF unless it was estimated.
    """
    data = data or read_item(observation, solvers, item)
    solver, count = solvers[item.solver].to(data["y"].device), item.samples.size
    if item.calibration is None:
        psf = None if solver.psf_use == "never" else data["psf"]
        result = solver.solve(**data | {"psf": psf}, history=history)
        image = result.image.reshape(count, *result.image.shape[-observation.dims :])
        psf = result.psf if solver.estimates_psf else None
        return replace(result, image=image, psf=psf, iterations=result.iterations.reshape(count)), False

    counts = torch.full([count], int(item.calibration.iterations.max()))
    stored: Any = None
    result = Result(
        stored, None, counts, reason="calibration" if solver.iterations == "auto" else "iterations"
    )
    places = [
        (*index, *observation.psf.scene_window(item.tile)) for index in observation.indices(item.samples)
    ]
    inputs = _fingerprint(solver, data, item.window, item.calibration) if store else ""
    if store and all(store.has(place, inputs) for place in places):
        return result, True
    axes = data["y"].shape[: -observation.dims - len(observation.psf.view_shape)]
    image = solver(
        **data, calibration=apply(lambda field: field.expand(1, count).reshape(axes), item.calibration)
    )
    image = image[(..., *observation.psf.scene_window(relative(item.tile, item.window)))]
    image = image.reshape(count, *image.shape[-observation.dims :])
    if store is None:
        return replace(result, image=image), False
    for place, values in zip(places, image.cpu().numpy(), strict=True):
        store.put(place, inputs, values)
    return result, False


def _fingerprint(solver: Any, data: dict[str, Any], window: Box, calibration: Calibration) -> str:
    # Rounded, since a sum's last digits depend on the number of threads.
    levels = [f"{value:.3g}" for field in calibration for value in field.flatten().tolist()]
    steps, psf = int(calibration.iterations.max()), data["psf"]
    values = [*(data | {"psf": psf.psfs}).values(), type(psf).__name__, psf.arguments]
    return fingerprint([solver_fingerprint(solver), *values, window, levels, steps])
