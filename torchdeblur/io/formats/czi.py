"""Zeiss's CZI, to read. Each scene is a part, and a mosaic's tiles are put together."""

import math
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..._utils.errors import InputError
from ..._utils.messages import warn
from ..errors import choose_part
from ..image import Image, Step
from ..lazy import Box, stored
from ..optics import channel_optics, exciting_laser, mode_of, stated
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
_CHANNELS = "Image/Dimensions/Channels/Channel"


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
    lasers = channel.iterfind("LightSourcesSettings/LightSourceSettings/Wavelength")
    lines, emission = [n for one in lasers if (n := stated(one.text))], _emission(channel)
    # A track's channels share one pinhole, whose Airy units are those of the bluest of their bands.
    size, airy = channel.findtext("PinholeSize"), stated(channel.findtext("PinholeSizeAiry"))
    track = [one for one in information.iterfind(_CHANNELS) if size and one.findtext("PinholeSize") == size]
    reference = min(filter(None, map(_band_centre, track or [channel])), default=emission)
    return channel_optics(
        na=objective.findtext("LensNA"),
        index=objective.findtext("ImmersionRefractiveIndex"),
        medium=objective.findtext("Immersion"),
        # ZEN blue gives the dye's peak as the excitation, and the lasers beside it.
        excitation=exciting_laser(lines, emission or math.inf) or channel.findtext("ExcitationWavelength"),
        emission=emission,
        pinhole=airy * reference / emission if airy and reference and emission else airy,
    )


def _band_centre(channel: ElementTree.Element) -> float | None:
    low, _, high = channel.findtext("DetectionWavelength/Ranges", "").partition("-")
    return (float(low) + float(high)) / 2 if stated(low) and stated(high) else None


def _emission(channel: ElementTree.Element) -> float | None:
    return stated(channel.findtext("EmissionWavelength")) or _band_centre(channel)


def _mode(header: ElementTree.Element, channel: ElementTree.Element) -> str:
    """The experiment's own settings are passed over: they list modules that the microscope does not have."""
    words = [channel.findtext(key) for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod")]
    # ZEN black marks its detector of transmitted light only by its name.
    if re.search(r"\bT[ -]?PMT|^ChD\b|^ESID", channel.get("Name", "")):
        words.append("transmitted")
    if "<Deconvolution" in header.findtext("Metadata/CustomAttributes/AuditTrail", ""):
        words.append("deconvolved")
    if channel.find("LightSourcesSettings/LightSourceSettings[IsNlo='true']") is not None:
        words.append("multiphoton")
    return mode_of(*words)


def _planes(file: Any) -> list[tuple[dict[str, int], str]]:
    """The indices and the pixel type of each stored piece of a plane."""
    found = []

    def add(_: int, piece: Any) -> bool:
        found.append((piece.coordinate.to_dict(), piece.pixelType.name))
        return True

    file.enumerate_subblocks_subset(add, only_layer0=True)
    return found


def read(path: Path, part: int | str | None) -> Image:
    """Read one scene at full resolution, lazily."""
    with decoding("it"), reader("pylibCZIrw.czi").open_czi(str(path)) as file:
        pieces = _planes(file)
        scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
        header = ElementTree.fromstring(file.raw_metadata or "<ImageDocument/>")
    types = {kind for _, kind in pieces}
    if not types <= _TYPES.keys() or len({kind[:3] for kind in types}) != 1:
        raise InputError(
            f"its pixels are {' and '.join(sorted(types))}; export all as grey, or all as colour"
        )
    names = {one.get("Index"): one.get("Name") for one in header.iterfind(".//Dimensions/S/Scenes/Scene")}
    scene = list(scenes)[choose_part([names.get(str(index)) or "scene" for index in scenes], part)]
    x, y, width, height = scenes[scene]
    # Each scene has its own range on each axis, which need not start at 0.
    planes = np.unique(
        [[at.get(axis, 0) for axis in _ORDER] for at, _ in pieces if at.get("S") == scene or scene is None],
        axis=0,
    )
    first = dict(zip(_ORDER, planes.min(0).tolist(), strict=True)) | {"X": x, "Y": y}
    sizes = {axis: n + 1 for axis, n in zip(_ORDER, np.ptp(planes, axis=0).tolist(), strict=True) if n}
    if absent := math.prod(sizes.values()) - len(planes):
        warn(f"{path} lacks {absent} of its {math.prod(sizes.values())} planes, which are read as zero")
    frame = {"Y": height, "X": width} | ({"S": 3} if min(types).startswith("Bgr") else {})
    dtype = np.result_type(*(_TYPES[kind] for kind in types))
    read_box = partial(_read_box, path.resolve(), scene, sizes, first, dtype)
    data = stored(path, [*sizes.values(), *frame.values()], dtype, read_box)

    spacing = {}
    for distance in header.iterfind("Metadata/Scaling/Items/Distance"):
        step = Step.parse(distance.findtext("Value"), "m")
        spacing[distance.get("Id", "")] = step and Step.parse(step.to("µm"), "µm")
    spacing["T"] = Step.parse(header.findtext(".//Dimensions/T/Positions/Interval/Increment"), "s")
    channels = header.findall(f"Metadata/Information/{_CHANNELS}")
    if len(channels) > sizes.get("C", 1):
        channels = channels[first["C"] :][: sizes.get("C", 1)]
    optics = [_optics(one, channel) for one in header.findall("Metadata/Information") for channel in channels]
    labels, modes = [one.get("Name", "") for one in channels], [_mode(header, one) for one in channels]
    return described(data, [*sizes, *frame], spacing, labels, optics, modes)
