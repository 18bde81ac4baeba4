"""Zarr arrays and OME-Zarr images (versions 0.4 and 0.5). Of a pyramid, the full resolution is used."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.errors import InputError, option
from ..._utils.messages import warn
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
        raise InputError("its chunks are pickled, and pickles are never loaded")
    return stored(path, array.shape, array.dtype, partial(_read_box, path.resolve()))


def _axes(names: Any, shape: tuple[int, ...]) -> str:
    known = {"time": "T", "depth": "Z", "channel": "C"} | {axis.lower(): axis for axis in "TZCYXS"}
    axes = "".join(known.get(str(name).lower(), "Q") for name in names or ())
    return axes if len(axes) == len(shape) and {"Y", "X"} <= set(axes) else guess_axes(shape)


def _names_by_type(described: list[dict[str, Any]]) -> list[str]:
    """An axis may have any name. Its type decides, and unknown ones of space are z, y, x."""
    space = [str(axis["name"]).lower() for axis in described if axis.get("type") == "space"]
    ordered = iter(space if set(space) <= set("zyx") else "zyx"[-len(space) :])
    kinds = {"time": "t", "channel": "c"}
    return [
        next(ordered, "q") if axis.get("type") == "space" else kinds.get(axis.get("type", ""), axis["name"])
        for axis in described
    ]


def _fields(path: Path, plate: dict[str, Any]) -> list[str]:
    """The images of all of a plate's wells."""
    found = []
    for well in plate["wells"]:
        attributes = dict(require("zarr", "zarr").open_group(_inside(path, well["path"]), mode="r").attrs)
        found += [
            f"{well['path']}/{field['path']}" for field in attributes.get("ome", attributes)["well"]["images"]
        ]
    return found


def _inside(store: Path, name: str) -> Path:
    if ".." in Path(name).parts or Path(name).is_absolute():
        raise InputError(f"it names a part outside itself, {name!r}")
    return store / name


def _read_ome(path: Path, ome: dict[str, Any], zarr_format: int, part: int | str | None) -> Image:
    names = tuple(str(one.get("name", "")) for one in ome["multiscales"])
    if part is None and len(names) > 1:
        warn(f"{path} holds {len(names)} images; only the first was read (choose with {option('part')})")
    pyramid = ome["multiscales"][0 if part is None or len(names) == 1 else choose_part(names, part)]
    data = _pixels(_inside(path, pyramid["datasets"][0]["path"]))
    described = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
    axes = _axes(_names_by_type(described), data.shape)
    scale, shift = [1.0] * len(axes), [0.0] * len(axes)
    for owner in (pyramid["datasets"][0], pyramid):
        for change in owner.get("coordinateTransformations", []):
            if "path" in change:
                warn(f"{path} keeps its {change.get('type')} in an array of its own, which was ignored")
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
        return _read_ome(path, ome, node.metadata.zarr_format, part)
    members = (
        _fields(path, ome["plate"]) if "plate" in ome else sorted(name for name in node if name != "OME")
    )
    return read(_inside(path, members[choose_part(members, part)]), None)


def _ome_attributes(image: Image, version: str, ranges: np.ndarray) -> dict[str, Any]:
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
    omero = kept.get("omero") or {"channels": [{"label": name, "color": "FFFFFF"} for name in image.channels]}
    if omero.get("channels"):
        # A viewer shows each channel between the ends of its window, which must suit the new values.
        windows = [{"min": low, "max": high, "start": low, "end": high} for low, high in ranges.tolist()]
        ome["omero"] = omero | {
            "channels": [one | {"window": w} for one, w in zip(omero["channels"], windows, strict=False)]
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
        group = zarr.create_group(path, zarr_format=2)
        array = group.create_array("0", chunk_key_encoding={"name": "v2", "separator": "/"}, **layout)
    else:
        group = zarr.create_group(path)
        array = group.create_array("0", **layout, **names)
    ranges = np.zeros((image.size("C"), 2))
    for index in np.ndindex(*(math.ceil(n / c) for n, c in zip(image.shape, chunks, strict=True))):
        box = tuple(slice(i * c, (i + 1) * c) for i, c in zip(index, chunks, strict=True))
        array[box] = values = image.data[box]
        ends, finite = (
            ranges[index[image.axes.index("C")] if "C" in image.axes else 0],
            values[np.isfinite(values)],
        )
        ends[:] = min(float(finite.min(initial=0)), ends[0]), max(float(finite.max(initial=0)), ends[1])
    if ome is not None:
        ranges[:, 1] += ranges[:, 1] == ranges[:, 0]
        version = "0.4" if group.metadata.zarr_format == 2 else "0.5"
        group.update_attributes(_ome_attributes(image, version, ranges) | recorded)


def read_notes(path: Path) -> str:
    """The attribute in which `write` puts its notes."""
    return str(require("zarr", "zarr").open(path, mode="r").attrs.get("torchdeblur", ""))
