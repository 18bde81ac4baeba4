"""The calibration of an ImageJ hyperstack."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..._utils.messages import warn
from ..image import Image, Step, all_labelled

# What stays true of a stack after its pixels change. Display ranges do not.
_KEPT = ("mode", "loop", "fps", "xorigin", "yorigin", "zorigin", "Info", "Labels", "LUTs", "ROI", "Overlays")


def calibration(header: dict[str, Any], page: Any) -> tuple[dict[str, Any], tuple[str, ...], dict[str, Any]]:
    """Spacing, channel names and the other metadata of a stack."""
    unit = header.get("unit")
    across, down = (1 / n if n else None for n in page.resolution)
    spacing = {
        "X": Step.parse(across, unit),
        "Y": Step.parse(down, header.get("yunit", unit)),
        # ImageJ leaves out a spacing of 1. In a file of ours, none means that it was not known.
        "Z": Step.parse(
            header.get("spacing", None if page.software == "torchdeblur" else 1), header.get("zunit", unit)
        ),
        "T": Step.parse(header.get("finterval"), header.get("tunit", "s")),
    }
    labels, count = header.get("Labels"), header.get("channels", 1)
    # Labels belong to planes. They name the channels only if they repeat with them.
    repeats = count > 1 and isinstance(labels, list) and labels == labels[:count] * (len(labels) // count)
    kept = {key: header[key] for key in _KEPT if key in header}
    return spacing, tuple(header["Labels"][:count]) if repeats else (), {"flavour": "imagej", "imagej": kept}


def calibrated(image: Image, header: dict[str, Any]) -> Image:
    """The values that ImageJ shows. It stores signed 16-bit pixels as unsigned, under a straight line."""
    if "cf" not in header:
        return image
    offset, slope = (float(header.get(key, math.nan)) for key in ("c0", "c1"))
    if header["cf"] != 0 or not math.isfinite(offset + slope):
        warn("the file's ImageJ calibration of its values is not a straight line, and is ignored")
        return image
    signed = (offset, slope, image.dtype) == (-32768, 1, np.uint16)
    return image.with_data(
        image.data.map(partial(_on_line, offset, slope, np.int16 if signed else np.float32))
    )


def _on_line(offset: float, slope: float, dtype: Any, values: np.ndarray) -> np.ndarray:
    return (offset + slope * values.astype(np.float32)).astype(dtype)


def _axes(image: Image) -> str:
    """The image's axes under ImageJ's names. Its colour has 8 bits, so deeper colour becomes channels."""
    axes = all_labelled(image.axes)
    return axes if image.dtype == "uint8" and image.size("S") == 3 else axes.replace("S", "C")


def holds(image: Image) -> bool:
    """Whether ImageJ's format can hold an image."""
    axes = _axes(image)
    fits = len(set(axes)) == len(axes) > 1 and "M" not in axes
    return fits and image.dtype.name in ("uint8", "uint16", "int16", "float32")


def _unit(step: Step) -> str:
    return {"µm": "micron", "Å": "angstrom", "s": "sec", "in": "inch"}.get(step.unit, step.unit)


def options(image: Image, notes: list[str]) -> tuple[Image, dict[str, Any]]:
    """The image in ImageJ's order of axes, and the arguments for `tifffile.imwrite`."""
    header = dict(image.metadata.get("imagej", {}))
    if "S" in image.axes and "S" not in _axes(image):
        # The second key lets our reader put the colours back on their own axis.
        header |= {"mode": "composite", "colours": image.size("S")}
    image = image.with_data(image.data, _axes(image)).transpose("TZCYXS")
    planes = math.prod(image.size(axis) for axis in "TZC")
    if not isinstance(header.get("Labels"), list) or len(header["Labels"]) != planes:
        header.pop("Labels", None)
    if image.channels:
        header["Labels"] = list(image.channels) * (planes // image.size("C"))
    if notes:
        header["Info"] = "\n".join([*filter(None, [header.get("Info")]), *notes])

    arguments: dict[str, Any] = {"imagej": True, "metadata": header | {"axes": image.axes}}
    across, down, deep, interval = (image.spacing.get(axis) for axis in "XYZT")
    if across and down:
        arguments["resolution"] = (1 / across.size, 1 / (down.to(across.unit) or down.size))
        arguments["metadata"]["unit"] = _unit(across)
    elif image.metadata.get("dpi"):
        arguments |= {"resolution": image.metadata["dpi"], "resolutionunit": "inch"}
    if deep:
        # Other programs read only one unit.
        shared = deep.to(across.unit) if across else deep.size
        arguments["metadata"]["spacing"] = shared or deep.size
        if not (across and shared):
            arguments["metadata"]["zunit"] = _unit(deep)
    if interval:
        arguments["metadata"]["finterval"] = interval.size
        if interval.unit != "s":
            arguments["metadata"]["tunit"] = _unit(interval)
    return image, arguments
