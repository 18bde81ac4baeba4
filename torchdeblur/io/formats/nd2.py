"""Nikon's ND2, to read. Each position of the stage is a part."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.errors import InputError
from ..errors import choose_part
from ..image import Image, Step
from ..lazy import Box, stored
from ..optics import channel_optics, mode_of
from .vendor import by_frames, decoding, described, reader

# The axes that one stored frame holds.
_FRAME = ("C", "Y", "X", "S")


def _read_box(path: Path, position: int, box: Box) -> np.ndarray:
    with decoding("it"), reader("nd2").ND2File(path) as file:
        loops, frame = _axes(file)

        def read(indices: dict[str, int], window: Box) -> np.ndarray:
            at = [(indices | {"P": position})[axis] for axis in loops]
            number = np.ravel_multi_index(at, list(loops.values())) if loops else 0
            pixels = file.read_frame(number).reshape(list(frame.values()))
            # Colours are stored as blue, green, red. The frame is a view of the open file.
            return (pixels[..., ::-1] if "S" in frame else pixels)[window].copy()

        return by_frames(read, {axis: n for axis, n in loops.items() if axis != "P"}, box)


def _axes(file: Any) -> tuple[dict[str, int], dict[str, int]]:
    """The lengths of the loops that the frames were taken in, and of a frame's own axes."""
    sizes = dict(file.sizes)
    frame = {axis: sizes.get(axis, 1) for axis in _FRAME if axis in sizes or axis in "YX"}
    return {axis: n for axis, n in sizes.items() if axis not in _FRAME}, frame


def _spacing(file: Any, channels: list[Any]) -> dict[str, Step | None]:
    volume = channels[0].volume if channels else None
    each = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True) if volume else ()
    spacing = {axis: Step.parse(size, "µm") for axis, size, known in each if known}
    for loop in file.experiment:
        if loop.type in ("TimeLoop", "NETimeLoop"):
            periods = loop.parameters.periods if loop.type == "NETimeLoop" else [loop.parameters]
            steps = [one.periodDiff.avg or one.periodMs for one in periods]
            # Phases at different rates have no one step.
            if steps and np.allclose(steps, steps[0], rtol=0.05):
                spacing["T"] = Step.parse(np.mean(steps), "ms")
    return spacing


def _optics(channel: Any) -> dict[str, float]:
    microscope = channel.microscope
    return channel_optics(
        na=microscope.objectiveNumericalAperture,
        index=microscope.immersionRefractiveIndex,
        medium=microscope.objectiveName,
        excitation=channel.channel.excitationLambdaNm,
        emission=channel.channel.emissionLambdaNm,
        pinhole_micrometres=microscope.pinholeDiameterUm,
        magnification=microscope.objectiveMagnification,
    )


def read(path: Path, part: int | str | None) -> Image:
    """Read one position, lazily."""
    with decoding("it"), reader("nd2").ND2File(path) as file:
        (loops, frame), dtype, stored_frames = _axes(file), file.dtype, file.attributes.sequenceCount
        channels = list(getattr(file.metadata, "channels", None) or ())
        spacing = _spacing(file, channels)
        points = [
            one for loop in file.experiment if loop.type == "XYPosLoop" for one in loop.parameters.points
        ]
    if stored_frames < math.prod(loops.values()):
        raise InputError(f"it is cut off: it holds {stored_frames} of its {math.prod(loops.values())} frames")
    names = [point.name or "position" for point in points]
    count = loops.pop("P", 1)
    position = choose_part(names if len(names) == count else ["position"] * count, part)
    sizes = loops | frame
    data = stored(path, list(sizes.values()), dtype, partial(_read_box, path.resolve(), position))
    labels = [channel.channel.name for channel in channels]
    modes = [mode_of(*channel.microscope.modalityFlags, "widefield") for channel in channels]
    return described(data, list(sizes), spacing, labels, [_optics(channel) for channel in channels], modes)
