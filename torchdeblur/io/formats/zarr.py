"""Zarr arrays and OME-Zarr images (versions 0.4 and 0.5). Of a pyramid, the full resolution is used.

OME-Zarr has no axis for a mosaic's tiles, so each is an image of its own in bioformats2raw's layout.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.errors import InputError, option
from ..._utils.messages import warn
from ..errors import choose_part, require
from ..image import Image, Step, all_labelled, guess_axes
from ..lazy import Box, LazyArray, stored
from ..optics import restored_optics, stored_optics

_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_CHUNK_SIDE = 1024
_OPTICS, _TILES = "torchdeblur optics", "torchdeblur tiles"


def _read_box(path: Path, box: Box) -> Any:
    return require("zarr", "zarr").open_array(path, mode="r")[box]


def _read_tiles(tiles: list[Any], box: Box) -> np.ndarray:
    return np.stack([tile[box[1:]] for tile in tiles[box[0]]])


def _pixels(path: Path) -> Any:
    array = require("zarr", "zarr").open_array(path, mode="r")
    # A store names its own codecs, and one of those that Zarr knows would run code from the file.
    if "pickle" in repr((array.filters, array.compressors, array.serializer)).lower():
        raise InputError("its chunks are pickled, and pickles are never loaded")
    return stored(path, array.shape, array.dtype, partial(_read_box, path.resolve()))


def _axes(names: Any, shape: tuple[int, ...]) -> str:
    known = {"time": "T", "depth": "Z", "channel": "C"} | {axis.lower(): axis for axis in "TMZCYXS"}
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
        image = _read_ome(path, ome, node.metadata.zarr_format, part)
        return replace(image, metadata={**image.metadata, **restored_optics(attributes.get(_OPTICS, []))})
    if _TILES in attributes and part is None:
        tiles = [read(path / str(n), None) for n in range(attributes[_TILES])]
        read_box = partial(_read_tiles, [tile.data for tile in tiles])
        data = stored(path, (len(tiles), *tiles[0].shape), tiles[0].dtype, read_box)
        return tiles[0].with_data(data, "M" + tiles[0].axes).transpose("TMCZYX")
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
    return image.with_data(image.data, axes).transpose("MTCZYX")


def check(path: Path, image: Image) -> None:
    """Ask for Zarr before the work is done."""
    require("zarr", "zarr")


def write(path: Path, image: Image, notes: list[str]) -> None:
    """Write OME-Zarr if the image is calibrated or the name says so, and otherwise a plain array."""
    zarr = require("zarr", "zarr")
    recorded: dict[str, Any] = {"torchdeblur": notes} if notes else {}
    ome = _as_ome(path, image)
    image = ome or image
    if ome and "M" in ome.axes:
        return _write_tiles(path, ome, notes)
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
        recorded |= {_OPTICS: optics} if (optics := stored_optics(image)) else {}
        group.update_attributes(_ome_attributes(image, version, ranges) | recorded)


def _write_tiles(path: Path, image: Image, notes: list[str]) -> None:
    attributes = {"ome": {"version": "0.5", "bioformats2raw.layout": 3}, _TILES: len(image.data)}
    require("zarr", "zarr").create_group(path, attributes=attributes | {"torchdeblur": notes})
    for n in range(len(image.data)):
        tile = LazyArray(image.shape[1:], image.dtype, partial(_of_tile, image.data, n))
        metadata = {**image.metadata, "ome_zarr": image.metadata.get("ome_zarr", {}) | {"format": 3}}
        write(path / str(n), replace(image, data=tile, axes=image.axes[1:], metadata=metadata), notes)


def _of_tile(data: Any, tile: int, box: Box) -> np.ndarray:
    return data[(tile, *box)]


def read_notes(path: Path) -> str:
    """The attribute in which `write` puts its notes."""
    return str(require("zarr", "zarr").open(path, mode="r").attrs.get("torchdeblur", ""))
