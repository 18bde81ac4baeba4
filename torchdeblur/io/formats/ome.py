"""The calibration of an OME-TIFF."""

import json
import math
import re
from typing import Any
from xml.etree import ElementTree

from ..image import Image, Step, all_labelled
from ..optics import channel_optics, mode_of, restored_optics, stored_optics

_TYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")
_STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
# These makers' scan heads magnify by 1.5 to 4.5 before the pinhole. It varies by model, and OME omits it.
_UNKNOWN_MAGNIFICATION = re.compile("zeiss|leica|olympus|evident|lsm|tcs", re.IGNORECASE)
# OME has no Airy units, and tifffile writes no instrument, so our outputs keep the optics as an annotation.
_OPTICS = "torchdeblur optics"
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
    modes = tuple(
        mode_of(*map(one.get, ("AcquisitionMode", "IlluminationType", "ContrastMethod"))) for one in channels
    )
    ours = json.loads(document.findtext(f".//{{*}}M[@K='{_OPTICS}']") or "[]")
    metadata = {"flavour": "ome", "ome": kept, "optics": optics, "modes": modes} | restored_optics(ours)
    return spacing, names if any(names) else (), metadata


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

    parts = [*(one.attrib for one in document.iterfind("{*}Instrument/{*}Microscope")), objective]
    maker = " ".join(one.get(key, "") for one in parts for key in ("Manufacturer", "Model"))
    # A spinning disk lies in the objective's own image plane, whoever made the stand.
    unknown = _UNKNOWN_MAGNIFICATION.search(maker) and "Disk" not in channel.get("AcquisitionMode", "")
    return channel_optics(
        na=objective.get("LensNA"),
        index=settings.get("RefractiveIndex"),
        medium=f"{objective.get('Immersion', '')} {settings.get('Medium', '')}",
        excitation=length("ExcitationWavelength", "nm"),
        emission=length("EmissionWavelength", "nm"),
        pinhole_micrometres=length("PinholeSize", "µm"),
        magnification=None if unknown else objective.get("NominalMagnification"),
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
    if "M" in image.axes:
        # OME counts tiles along T, and says so in its "modulo" annotation.
        others = image.axes.replace("M", "")
        image = image.transpose(others.replace("T", "TM") if "T" in others else "M" + others)
    kept = image.metadata.get("ome", {})
    header: dict[str, Any] = {key: kept[key] for key in ("Name", "AcquisitionDate") if kept.get(key)}
    header["axes"] = image.axes.replace("M", "R")
    if description := "\n".join([*filter(None, [kept.get("Description")]), *notes]):
        header["Description"] = description
    for axis, step in image.spacing.items():
        if axis in _STEPS:
            header |= {_STEPS[axis]: step.size, _STEPS[axis] + "Unit": step.unit}

    header["Channel"] = _columns(kept.get("channels", []), image.size("C"), ("ID", "SamplesPerPixel"))
    if len(image.channels) == image.size("C"):
        header["Channel"]["Name"] = [_NOT_IN_XML.sub("", name) for name in image.channels]
    if optics := stored_optics(image):
        header["MapAnnotation"] = {_OPTICS: json.dumps(optics)}
    leading = [axis for axis in image.axes if axis in "TMZC"]
    keys = ["The" + axis.replace("M", "T") for axis in leading]
    planes = sorted(kept.get("planes", []), key=lambda plane: [int(plane.get(key, 0)) for key in keys])
    if positions := _columns(planes, math.prod(map(image.size, leading)), ("TheT", "TheZ", "TheC")):
        header["Plane"] = positions
    return image, {"ome": True, "metadata": header}
