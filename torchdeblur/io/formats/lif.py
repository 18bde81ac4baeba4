"""Leica's LIF, to read. Each series is a part."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ..._utils.errors import InputError
from ..errors import choose_part
from ..image import Image, Step
from ..lazy import Box, stored
from ..optics import channel_optics, stated
from .vendor import by_frames, decoding, described, reader

_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T"}


def _read_box(path: Path, number: int, sizes: Mapping[str, int], box: Box) -> np.ndarray:
    with decoding(f"its series {number}"), reader("liffile").LifFile(path) as file:
        series = file.images[number]

        def read(indices: dict[str, int], window: Box) -> np.ndarray:
            return series.frame(**{axis: at for axis, at in indices.items() if axis in series.sizes})[window]

        return by_frames(read, sizes, box)


def _spacing(header: Element) -> dict[str, Step | None]:
    spacing: dict[str, Step | None] = {}
    for axis in header.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        name, gaps = _AXES.get(axis.get("DimID", "")), int(axis.get("NumberOfElements", 1)) - 1
        # The length runs from the first sample to the last, and is negative for a scan that runs backwards.
        step = Step.parse(abs(float(axis.get("Length") or 0)) / gaps, axis.get("Unit")) if gaps else None
        if name and step:
            spacing[name] = Step.parse(step.to("µm"), "µm") or step
    return spacing


def _detected(settings: Element, scan: Element) -> list[tuple[str, dict[str, float]]]:
    """The dye and the optics of each detector that a confocal scan has switched on."""
    lines = [
        float(line.get("LaserLine", 0))
        for line in scan.iterfind("AotfList/Aotf/LaserLineSetting")
        if stated(line.get("IntensityDev"))
    ]
    bands = {
        band.get("Channel"): band for one in (settings, scan) for band in one.iterfind("Spectro/MultiBand")
    }
    airy, reference = (
        stated(scan.get(key, settings.get(key)))
        for key in ("PinholeAiry", "EmissionWavelengthForPinholeAiryCalculation")
    )
    found = []
    for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), Element("MultiBand"))
        low, high = (float(band.get(edge, 0)) for edge in ("LeftWorld", "RightWorld"))
        emission = (low + high) / 2
        optics = channel_optics(
            **_objective(settings),
            # The dye is excited by the nearest laser below its band.
            excitation=max((line for line in lines if line < low), default=None),
            emission=emission,
            pinhole=airy and reference and emission and airy * reference / emission,
        )
        found.append((band.get("DyeName", "").removeprefix("Leica/"), optics))
    return found


def _objective(settings: Element) -> dict[str, Any]:
    keys = {"na": "NumericalAperture", "index": "RefractionIndex", "medium": "Immersion"}
    return {name: settings.get(key) for name, key in keys.items()}


def _channels(header: Element, count: int) -> list[tuple[str, dict[str, float]]]:
    """Each channel's name and optics. If they cannot be matched up, only the objective is kept."""
    hardware = "Data/Image/Attachment[@Name='HardwareSetting']"
    confocal, camera = (
        header.find(f"{hardware}/ATL{kind}SettingDefinition") for kind in ("Confocal", "Camera")
    )
    if confocal is not None:
        scans = header.findall(f"{hardware}//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
        settings, found = confocal, [one for scan in scans or [confocal] for one in _detected(confocal, scan)]
    elif camera is not None:
        settings, found = camera, []
        for one in camera.iterfind(".//WideFieldChannelInfo"):
            optics = channel_optics(**_objective(camera), emission=one.get("EmissionWavelength"))
            found.append((one.get("UserDefName") or one.get("FluoCubeName", ""), optics))
    else:
        return []
    return found if len(found) == count else [("", channel_optics(**_objective(settings)))] * count


def read(path: Path, part: int | str | None) -> Image:
    """Read one series, lazily. An xz scan gets a Y axis of length 1."""
    with decoding("it"):
        file = reader("liffile").LifFile(path)
    with file:
        with decoding("it"):
            every = list(file.images)
        number = choose_part([one.path for one in every], part)
        series, name = every[number], f"its series {number} ({every[number].path})"
        if series.is_flim:
            raise InputError(f"{name} holds photon times, not an image; export its intensity")
        with decoding(name):
            sizes, dtype, frame = dict(series.sizes), series.dtype, series.frames.frame_dims
            block, header = series.memory_block, series.xml_element
            spacing, channels = _spacing(header), _channels(header, sizes.get("C", 1))
    if block.offset + block.size > path.stat().st_size or not block.size:
        raise InputError(f"{name} is cut off")
    outer = {axis: sizes.get(axis, 1) for axis in dict.fromkeys([*sizes, "Y", "X"]) if axis not in frame}
    shape = [*outer.values(), *(sizes[axis] for axis in frame)]
    data = stored(path, shape, dtype, partial(_read_box, path.resolve(), number, outer))
    labels, optics = [label for label, _ in channels], [one for _, one in channels]
    return described(data, [*outer, *frame], spacing, labels, optics).transpose("TCZYXS")
