"""Leica's LIF, to read. Each series is a part, and the steps of a wavelength scan are channels."""

import itertools
import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ..._utils.errors import InputError
from ..errors import choose_part
from ..image import Image, Step
from ..lazy import Box, stored
from ..optics import channel_optics, exciting_laser, mode_of, stated
from .vendor import by_frames, decoding, described, reader

_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
# The axes that make up our C: the detectors, and the scans of the excitation and of the emission.
_SPECTRAL = "CΛλ"


class _Channel(NamedTuple):
    name: str
    optics: dict[str, float]
    mode: str


def _read_box(
    path: Path, number: int, sizes: Mapping[str, int], spectral: Mapping[str, int], box: Box
) -> np.ndarray:
    with decoding(f"its series {number}"), reader("liffile").LifFile(path) as file:
        series = file.images[number]

        def read(indices: dict[str, int], window: Box) -> np.ndarray:
            steps = np.unravel_index(indices.pop("C", 0), list(spectral.values()) or [1])
            indices |= dict(zip(spectral, map(int, steps), strict=False))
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


def _detected(settings: Element, scan: Element, step: Mapping[str, float]) -> list[_Channel]:
    """Each detector that a confocal scan has switched on, at one `step` of any wavelength scan."""
    lines = (
        [step["Λ"]]
        if "Λ" in step
        else [
            float(line.get("LaserLine", 0))
            for line in scan.iterfind("AotfList/Aotf/LaserLineSetting")
            if stated(line.get("IntensityDev"))
        ]
    )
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
        # In an emission scan the settings hold the last band, and the axis the start of each.
        emission = step.get("λ", low) + (high - low) / 2
        optics = channel_optics(
            **_objective(settings),
            excitation=exciting_laser(lines, step.get("λ", low)) if emission else None,
            emission=emission,
            pinhole=airy and reference and emission and airy * reference / emission,
        )
        scanned = [f"{emission if axis == 'λ' else value:.4g} nm" for axis, value in step.items()]
        name = " ".join([band.get("DyeName", "").removeprefix("Leica/"), *scanned]).strip()
        found.append(_Channel(name, optics, mode_of(detector.get("ScanType"), "confocal")))
    return found


def _objective(settings: Element) -> dict[str, Any]:
    keys = {"na": "NumericalAperture", "index": "RefractionIndex", "medium": "Immersion"}
    return {name: settings.get(key) for name, key in keys.items()}


def _channels(header: Element, count: int, step: Mapping[str, float]) -> list[_Channel]:
    """If the settings cannot be matched up with the channels, only the objective is kept."""
    hardware = "Data/Image/Attachment[@Name='HardwareSetting']"
    confocal, camera = (
        header.find(f"{hardware}/ATL{kind}SettingDefinition") for kind in ("Confocal", "Camera")
    )
    if confocal is not None:
        scans = header.findall(f"{hardware}//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
        settings, found = (
            confocal,
            [one for scan in scans or [confocal] for one in _detected(confocal, scan, step)],
        )
    elif camera is not None:
        settings, found = camera, []
        for one in camera.iterfind(".//WideFieldChannelInfo"):
            optics = channel_optics(**_objective(camera), emission=one.get("EmissionWavelength"))
            mode = "transmitted" if one.get("ContrastingMethodName", "").startswith("TL") else "widefield"
            found.append(_Channel(one.get("UserDefName") or one.get("FluoCubeName", ""), optics, mode))
    else:
        return []
    unknown = _Channel("", channel_optics(**_objective(settings)), "" if confocal is None else "confocal")
    return found if len(found) == count else [unknown] * count


def _tile_positions(series: Any, sizes: Mapping[str, int]) -> list[dict[str, Any]]:
    """OME's planes, with the stage's position that stitching needs. OME counts tiles along T."""
    tiles = series.tilescan.tiles if series.tilescan else ()
    if len(tiles) != sizes.get("M"):
        return []
    return [
        {"TheT": t * len(tiles) + m, "TheC": c, "TheZ": z}
        | {f"Position{axis}": 1e6 * float(tiles[m][f"pos_{axis.lower()}"]) for axis in "XY"}
        | {f"Position{axis}Unit": "µm" for axis in "XY"}
        for t, m, c, z in np.ndindex(*(sizes.get(axis, 1) for axis in "TMCZ"))
    ]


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
            spectral = {axis: sizes.pop(axis) for axis in _SPECTRAL if axis in sizes and axis not in frame}
            sizes |= {"C": math.prod(spectral.values())} if spectral else {}
            scans = {axis: 1e9 * series.coords[axis] for axis in spectral if axis != "C"}
            steps = [dict(zip(scans, one, strict=True)) for one in itertools.product(*scans.values())]
            each = [_channels(header, spectral.get("C", 1), step) for step in steps]
            channels = [one for detector in zip(*each, strict=True) for one in detector]
            spacing, planes = _spacing(header), _tile_positions(series, sizes)
    if block.offset + block.size > path.stat().st_size or not block.size:
        raise InputError(f"{name} is cut off")
    outer = {axis: sizes.get(axis, 1) for axis in dict.fromkeys([*sizes, "Y", "X"]) if axis not in frame}
    shape = [*outer.values(), *(sizes[axis] for axis in frame)]
    data = stored(path, shape, dtype, partial(_read_box, path.resolve(), number, outer, spectral))
    labels, optics, modes = zip(*channels, strict=True) if channels else ((), (), ())
    return described(data, [*outer, *frame], spacing, labels, optics, modes, planes).transpose("TMCZYXS")
