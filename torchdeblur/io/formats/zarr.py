"""Zarr arrays and OME-Zarr images (versions 0.4 and 0.5). Of a pyramid, the full resolution is used."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import choose_part, require
from ..image import Image, Step, all_labelled, guess_axes
from ..lazy import Box, stored

_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_CHUNK_SIDE = 1024


def _read_box(path: Path, box: Box) -> Any:
    return require("zarr", "zarr").open_array(path, mode="r")[box]


def _pixels(path: Path) -> Any:
    array = require("zarr", "zarr").open_array(path, mode="r")
    # A store names its own codecs, and one of those that Zarr knows would run code from the file.
    if "pickle" in repr((array.filters, array.compressors, array.serializer)).lower():
        raise ValueError("its chunks are pickled, and pickles are never loaded")
    return stored(path, array.shape, array.dtype, partial(_read_box, path.resolve()))


def _axes(names: Any, shape: tuple[int, ...]) -> str:
    known = {"time": "T", "depth": "Z", "channel": "C"} | {axis.lower(): axis for axis in "TZCYXS"}
    axes = "".join(known.get(str(name).lower(), "Q") for name in names or ())
    return axes if len(axes) == len(shape) and {"Y", "X"} <= set(axes) else guess_axes(shape)


def _read_ome(path: Path, ome: dict[str, Any], zarr_format: int) -> Image:
    pyramid = ome["multiscales"][0]
    data = _pixels(path / pyramid["datasets"][0]["path"])
    described = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
    axes = _axes([axis["name"] for axis in described], data.shape)
    scale, shift = [1.0] * len(axes), [0.0] * len(axes)
    for owner in (pyramid["datasets"][0], pyramid):
        for change in owner.get("coordinateTransformations", []):
            for index, factor in enumerate(change.get("scale", [])):
                scale[index], shift[index] = scale[index] * factor, shift[index] * factor
            for index, offset in enumerate(change.get("translation", [])):
                shift[index] += offset
    spacing: dict[str, Any] = {
        axis: Step.parse(size, about.get("unit"))
        for axis, size, about in zip(axes, scale, described, strict=False)
    }
    names = tuple(str(channel.get("label", "")) for channel in ome.get("omero", {}).get("channels", []))
    kept = {
        "format": zarr_format,
        "omero": ome.get("omero"),
        "scale": dict(zip(axes, scale, strict=True)),
        "shift": dict(zip(axes, shift, strict=True)),
    }
    return Image(data, axes, spacing, names if any(names) else (), {"ome_zarr": kept})


def read(path: Path, part: int | str | None) -> Image:
    """Read an array, an OME-Zarr image, or one member of a group."""
    zarr = require("zarr", "zarr")
    node = zarr.open(path, mode="r")
    attributes = dict(node.attrs)
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
        return Image(_pixels(path), _axes(names, node.shape), metadata={"zarr_attributes": attributes})
    ome = attributes.get("ome", attributes)
    if "multiscales" in ome:
        return _read_ome(path, ome, node.metadata.zarr_format)
    members = sorted(name for name in node if name != "OME")
    return read(path / members[choose_part(members, part)], None)


def _ome_attributes(image: Image, version: str) -> dict[str, Any]:
    kept = image.metadata.get("ome_zarr", {})
    axes, scale = [], []
    for axis in image.axes:
        step = image.spacing.get(axis)
        axes.append(
            {"name": axis.lower(), "type": _AXIS_TYPES[axis]} | ({"unit": step.long_unit} if step else {})
        )
        scale.append(step.size if step else kept.get("scale", {}).get(axis, 1.0))
    changes = [{"type": "scale", "scale": scale}]
    if any(shift := [kept.get("shift", {}).get(axis, 0.0) for axis in image.axes]):
        changes.append({"type": "translation", "translation": shift})
    pyramid = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": changes}]}
    ome: dict[str, Any] = {"multiscales": [pyramid | {"version": version} if version == "0.4" else pyramid]}
    if kept.get("omero"):
        ome["omero"] = kept["omero"]
    elif image.channels:
        window = {"min": 0, "max": 65535, "start": 0, "end": 65535}
        ome["omero"] = {
            "channels": [{"label": n, "color": "FFFFFF", "window": window} for n in image.channels]
        }
    return ome if version == "0.4" else {"ome": ome | {"version": version}}


def _as_ome(path: Path, image: Image) -> Image | None:
    """The image with OME-Zarr's axes, if it asks for that format and fits it."""
    wanted = "ome_zarr" in image.metadata or ".ome." in path.name.lower() or image.spacing or image.channels
    axes = all_labelled(image.axes).replace("S", "C")
    if not wanted or len(set(axes)) < max(len(axes), 2):
        return None
    return image.with_data(image.data, axes).transpose("TCZYX")


def check(path: Path, image: Image) -> None:
    """Ask for Zarr before the work is done."""
    require("zarr", "zarr")


def write(path: Path, image: Image, notes: list[str]) -> None:
    """Write OME-Zarr if the image is calibrated or the name says so, and otherwise a plain array."""
    zarr = require("zarr", "zarr")
    recorded = {"torchdeblur": notes} if notes else {}
    ome = _as_ome(path, image)
    image = ome or image
    chunks = [min(n, _CHUNK_SIDE) if a in "YXS" else 1 for a, n in zip(image.axes, image.shape, strict=True)]
    layout = {"shape": image.shape, "dtype": image.dtype, "chunks": chunks}
    names = {"dimension_names": [None if axis == "Q" else axis.lower() for axis in image.axes]}
    if ome is None:
        attributes = image.metadata.get("zarr_attributes", {}) | recorded
        array = zarr.create_array(path, attributes=attributes, **layout, **names)
    elif image.metadata.get("ome_zarr", {}).get("format") == 2:
        group = zarr.create_group(path, zarr_format=2, attributes=_ome_attributes(image, "0.4") | recorded)
        array = group.create_array("0", chunk_key_encoding={"name": "v2", "separator": "/"}, **layout)
    else:
        group = zarr.create_group(path, attributes=_ome_attributes(image, "0.5") | recorded)
        array = group.create_array("0", **layout, **names)
    for index in np.ndindex(*(math.ceil(n / c) for n, c in zip(image.shape, chunks, strict=True))):
        box = tuple(slice(i * c, (i + 1) * c) for i, c in zip(index, chunks, strict=True))
        array[box] = image.data[box]
