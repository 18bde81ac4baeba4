"""The calibration of an OME-TIFF."""

import math
import re
from typing import Any
from xml.etree import ElementTree

from ..image import Image, Step, all_labelled
from ..optics import channel_optics

_TYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")
_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def calibration(xml: str, series: int) -> tuple[dict[str, Any], tuple[str, ...], dict[str, Any]]:
    """Spacing, channel names and the other metadata of one image in an OME-XML document."""
    document = ElementTree.fromstring(xml)
    image = document.findall("{*}Image")[series]
    pixels = image.findall("{*}Pixels")[0]
    # Micrometres and seconds are the schema's own defaults.
    spacing = {
        axis: Step.parse(pixels.get(key), pixels.get(key + "Unit", "s" if axis == "T" else "µm"))
        for axis, key in _STEPS.items()
    }
    channels = [dict(channel.attrib) for channel in pixels.findall("{*}Channel")]
    kept = {
        "Name": image.get("Name"),
        "AcquisitionDate": image.findtext("{*}AcquisitionDate"),
        "Description": image.findtext("{*}Description"),
        "channels": channels,
        "planes": [dict(plane.attrib) for plane in pixels.findall("{*}Plane")],
    }
    names = tuple(channel.get("Name", "") for channel in channels)
    optics = tuple(_optics(document, image, channel) for channel in channels)
    return spacing, names if any(names) else (), {"flavour": "ome", "ome": kept, "optics": optics}


def _optics(
    document: ElementTree.Element, image: ElementTree.Element, channel: dict[str, str]
) -> dict[str, float]:
    settings = next((one.attrib for one in image.iterfind("{*}ObjectiveSettings")), {})
    objectives = [one.attrib for one in document.iterfind("{*}Instrument/{*}Objective")]
    chosen = [one for one in objectives if one.get("ID") == settings.get("ID")] or objectives
    objective = chosen[0] if len(chosen) == 1 else {}

    def length(key: str, unit: str) -> float | None:
        """An attribute in the unit that is also the schema's default for it."""
        step = Step.parse(channel.get(key), channel.get(key + "Unit", unit))
        return step.to(unit) if step else None

    return channel_optics(
        na=objective.get("LensNA"),
        index=settings.get("RefractiveIndex"),
        medium=f"{objective.get('Immersion', '')} {settings.get('Medium', '')}",
        excitation=length("ExcitationWavelength", "nm"),
        emission=length("EmissionWavelength", "nm"),
        pinhole_micrometres=length("PinholeSize", "µm"),
        magnification=objective.get("NominalMagnification"),
    )


def _axes(image: Image) -> str:
    axes = all_labelled(image.axes)
    return axes.replace("S", "C") if image.size("S") == 2 else axes


def holds(image: Image) -> bool:
    """Whether OME-TIFF can hold an image. It has no angles among its units."""
    axes = _axes(image)
    angular = any(step.quantity == "angle" for step in image.spacing.values())
    return image.dtype.name in _TYPES and len(set(axes)) == len(axes) > 1 and not angular


def _columns(rows: list[dict[str, str]], count: int, without: tuple[str, ...]) -> dict[str, list[str]]:
    """The attributes that every one of `count` elements has, each as a list."""
    shared = [key for key in rows[0] if all(key in row for row in rows)] if len(rows) == count else []
    return {key: [row[key] for row in rows] for key in shared if key not in without}


def options(image: Image, notes: list[str]) -> tuple[Image, dict[str, Any]]:
    """The image in an order of axes that OME allows, and the arguments for `tifffile.imwrite`."""
    image = image.with_data(image.data, _axes(image)).transpose("YXS")
    kept = image.metadata.get("ome", {})
    header: dict[str, Any] = {key: kept[key] for key in ("Name", "AcquisitionDate") if kept.get(key)}
    header["axes"] = image.axes
    if description := "\n".join([*filter(None, [kept.get("Description")]), *notes]):
        header["Description"] = description
    for axis, step in image.spacing.items():
        if axis in _STEPS:
            header |= {_STEPS[axis]: step.size, _STEPS[axis] + "Unit": step.unit}

    header["Channel"] = _columns(kept.get("channels", []), image.size("C"), ("ID", "SamplesPerPixel"))
    if len(image.channels) == image.size("C"):
        header["Channel"]["Name"] = [_NOT_IN_XML.sub("", name) for name in image.channels]
    leading = [axis for axis in image.axes if axis in "TZC"]
    planes = sorted(kept.get("planes", []), key=lambda plane: [int(plane.get("The" + a, 0)) for a in leading])
    if positions := _columns(planes, math.prod(map(image.size, leading)), ("TheT", "TheZ", "TheC")):
        header["Plane"] = positions
    return image, {"ome": True, "metadata": header}
