"""Zeiss's CZI, to read. Each scene is a part, and a mosaic's tiles are put together."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..._utils.errors import InputError
from ..errors import choose_part
from ..image import Image, Step
from ..lazy import Box, stored
from ..optics import channel_optics
from .vendor import by_frames, decoding, described, reader

# The type of the samples of each pixel type.
_TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}
# Block, view, phase, illumination and rotation come before the usual axes.
_ORDER = "BVHIRTCZ"


def _read_box(
    path: Path, scene: int | None, sizes: Mapping[str, int], first: Mapping[str, int], dtype: Any, box: Box
) -> np.ndarray:
    with decoding("it"), reader("pylibCZIrw.czi").open_czi(str(path)) as file:

        def read(indices: dict[str, int], window: Box) -> np.ndarray:
            rows, columns, *colours = window
            corner = (first["X"] + columns.start, first["Y"] + rows.start)
            roi = (*corner, columns.stop - columns.start, rows.stop - rows.start)
            plane = {axis: start + indices.get(axis, 0) for axis, start in first.items() if axis in _ORDER}
            pixels = file.read(roi=roi, plane=plane, scene=scene).astype(dtype, copy=False)
            return pixels[..., ::-1][..., colours[0]] if colours else pixels[..., 0]

        return by_frames(read, sizes, box)


def _optics(information: ElementTree.Element, channel: ElementTree.Element) -> dict[str, float]:
    used = information.find("Image/ObjectiveSettings/ObjectiveRef")
    objectives = information.findall("Instrument/Objectives/Objective")
    chosen = [one for one in objectives if used is None or one.get("Id") == used.get("Id")]
    objective = chosen[0] if len(chosen) == 1 else ElementTree.Element("Objective")
    return channel_optics(
        na=objective.findtext("LensNA"),
        index=objective.findtext("ImmersionRefractiveIndex"),
        medium=objective.findtext("Immersion"),
        excitation=channel.findtext("ExcitationWavelength"),
        emission=channel.findtext("EmissionWavelength"),
        pinhole=channel.findtext("PinholeSizeAiry"),
    )


def read(path: Path, part: int | str | None) -> Image:
    """Read one scene at full resolution, lazily."""
    with decoding("it"), reader("pylibCZIrw.czi").open_czi(str(path)) as file:
        bounds, types = file.total_bounding_box_no_pyramid, set(file.pixel_types.values())
        scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
        header = ElementTree.fromstring(file.raw_metadata or "<ImageDocument/>")
    if not types <= _TYPES.keys() or len({kind[:3] for kind in types}) != 1:
        raise InputError(
            f"its pixels are {' and '.join(sorted(types))}; export all as grey, or all as colour"
        )
    names = {one.get("Index"): one.get("Name") for one in header.iterfind(".//Dimensions/S/Scenes/Scene")}
    scene = list(scenes)[choose_part([names.get(str(index)) or "scene" for index in scenes], part)]
    x, y, width, height = scenes[scene]
    first = {axis: start for axis, (start, _) in bounds.items()} | {"X": x, "Y": y}
    lengths = {axis: bounds[axis][1] - bounds[axis][0] for axis in _ORDER if axis in bounds}
    sizes = {axis: length for axis, length in lengths.items() if length > 1}
    frame = {"Y": height, "X": width} | ({"S": 3} if min(types).startswith("Bgr") else {})
    dtype = np.result_type(*(_TYPES[kind] for kind in types))
    read_box = partial(_read_box, path.resolve(), scene, sizes, first, dtype)
    data = stored(path, [*sizes.values(), *frame.values()], dtype, read_box)

    spacing = {}
    for distance in header.iterfind("Metadata/Scaling/Items/Distance"):
        step = Step.parse(distance.findtext("Value"), "m")
        spacing[distance.get("Id", "")] = step and Step.parse(step.to("µm"), "µm")
    spacing["T"] = Step.parse(header.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s")
    channels = header.findall("Metadata/Information/Image/Dimensions/Channels/Channel")
    optics = [_optics(one, channel) for one in header.findall("Metadata/Information") for channel in channels]
    return described(data, [*sizes, *frame], spacing, [one.get("Name", "") for one in channels], optics)
