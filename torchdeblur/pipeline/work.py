"""One item of work: a tile of some samples, restored here or on a worker. A whole image is one tile."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.allocator import release_freed_memory
from .._utils.batch import apply
from .._utils.devices import moved
from .._utils.errors import InputError
from .._utils.messages import warn
from ..core.batch import Placement
from ..core.calibration import Calibration
from ..core.inputs import like_image, valid_pixels
from ..core.result import Result
from ..io.lazy import Box
from ..psf.placement import warn_if_off_centre
from ..tiling.layout import Tiling, boxes, relative
from ..tiling.memory import plain_calibration
from ..tiling.store import Store, fingerprint, solver_fingerprint
from .arrays import whole
from .calibration import Each, calibrate, spikiness
from .floors import clipped_noise
from .observation import Observation
from .plan import Groups
from .windows import in_batches


class Item(NamedTuple):
    """What one call of a solver restores.

    Attributes:
        solver: The solver's index.
        samples: A row for each image, of the samples that the solver ties.
        tile: The part of the frame that is kept.
        window: The tile with its overlap.
        calibration: That of the whole sample; `None` if the solver sees it whole, and finds its own.
        placement: With a calibration, where the window lies in the sample.
    """

    solver: int
    samples: np.ndarray
    tile: Box
    window: Box
    calibration: Calibration | None = None
    placement: Placement | None = None


def whole_items(observation: Observation, groups: Groups, at_once: int) -> list[Item]:
    """Batches of whole images, which their solvers calibrate."""
    frame = whole(observation.frame)
    return [
        Item(index, batch, frame, frame)
        for index, (_, images) in enumerate(groups)
        for batch in in_batches(images, at_once)
    ]


def tile_items(observation: Observation, groups: Groups, tiling: Tiling, each: Each) -> list[Item]:
    """The tiles of each image, with what they need to know of the whole."""
    if not observation.psf.view_shape:  # A solver says this itself only of a whole image.
        warn_if_off_centre(observation.psf.psfs, observation.dims)
    solvers, tiles = [solver for solver, _ in groups], boxes(tiling.frame, tiling.tile)
    images = [(index, samples) for index, (_, rows) in enumerate(groups) for samples in rows]
    calibrations, blocks = calibrate(observation, solvers, images, each)
    if blank := sum(len(image[1]) for image, found in zip(images, calibrations, strict=True) if not found):
        if blank == len(observation.samples):
            raise InputError("y has no valid pixel: every one is masked, NaN or infinite")
        warn(f"{blank} of {len(observation.samples)} samples have no valid pixel, and are not restored")
    tasks = [(*image, block) for image, block in zip(images, blocks, strict=True)]
    skews, items = each(spikiness, observation, tasks, solvers), []
    for (index, samples), calibration, skew in zip(images, calibrations, skews, strict=True):
        for tile in tiles:
            window = tiling.window(tile) if len(tiles) > 1 else tile
            corner = tuple(span.start for span in window)
            placement = Placement(tiling.frame, corner, solvers[index].boundary, skew)
            items.append(
                Item(index, samples[None], tile, window, calibration or plain_calibration(), placement)
            )
    return items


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
        image = _finished(observation, item, data, result.image)
        image = image.reshape(count, *image.shape[-observation.dims :])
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
    inputs = (
        _fingerprint(solver, data, item.window, item.calibration, _strength(observation, item))
        if store
        else ""
    )
    if store and all(store.has(place, inputs) for place in places):
        return result, True
    if store:
        release_freed_memory()
    axes = data["y"].shape[: -observation.dims - len(observation.psf.view_shape)]
    calibration = apply(lambda field: field.expand(1, count).reshape(axes), item.calibration)
    image = solver(**data, calibration=calibration, placement=item.placement)
    image = _finished(observation, item, data, image)
    kept: Any = (..., *observation.psf.scene_window(relative(item.tile, item.window)))
    image = image[kept]
    image = image.reshape(count, *image.shape[-observation.dims :])
    if store is None:
        return replace(result, image=image), False
    for place, values in zip(places, image.cpu().numpy(), strict=True):
        store.put(place, inputs, values)
    return result, False


def _strength(observation: Observation, item: Item) -> np.ndarray:
    return (
        np.ones(item.samples.size)
        if observation.strength is None
        else observation.strength[item.samples.ravel()]
    )


def _finished(observation: Observation, item: Item, data: dict[str, Any], image: Tensor) -> Tensor:
    """A solver's image at each sample's strength, and on its floor."""
    if (floor := observation.floor) is None:
        return _moderated(observation, item, data, image)
    level = floor.under(item.samples.reshape(image.shape[: -observation.dims]), item.window, image)
    if floor.is_told(item.samples):
        image = image + (level != 0) * clipped_noise(image, data, floor.noise[item.samples.ravel()])
        return level + _moderated(observation, item, data, image)
    return _moderated(observation, item, data, torch.where(level != 0, image.clamp_min(level), image))


def _moderated(observation: Observation, item: Item, data: dict[str, Any], image: Tensor) -> Tensor:
    """A solver's image with only each sample's `strength` of its change, wherever there are data."""
    if (strength := _strength(observation, item)).min() == 1:
        return image
    y, valid = data["y"], valid_pixels(data["y"], data["mask"])
    light = y if data["background"] is None else y - like_image("background", data["background"], y)
    weight = moved(torch.from_numpy(strength), y.device).to(image.dtype)
    weight = weight.reshape(*y.shape[: -observation.dims], *[1] * observation.dims)
    return (light if valid is None else torch.where(valid, light, image)).to(image.dtype).lerp(image, weight)


def _fingerprint(
    solver: Any, data: dict[str, Any], window: Box, calibration: Calibration, strength: np.ndarray
) -> str:
    # Rounded, since a sum's last digits depend on the number of threads.
    levels = [f"{value:.3g}" for field in (*calibration, strength) for value in field.flatten().tolist()]
    steps, psf = int(calibration.iterations.max()), data["psf"]
    values = [*(data | {"psf": psf.psfs}).values(), type(psf).__name__, psf.arguments]
    return fingerprint([solver_fingerprint(solver), *values, window, levels, steps])
