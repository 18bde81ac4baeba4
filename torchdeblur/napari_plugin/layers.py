"""From a napari layer to a `td.io.Image`, and from a result back to the layer's place."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import io
from ..io.lazy import Box

_LETTERS = {"t": "T", "time": "T", "z": "Z", "depth": "Z", "c": "C", "channel": "C"}


def as_image(layer: Any, axes: str | None = None) -> io.Image:
    """A layer's finest pixels, unread. Its scale is their spacing wherever it has a physical unit."""
    steps = [io.Step.parse(abs(size), unit) for size, unit in zip(layer.scale, layer.units, strict=True)]
    letters = [_LETTERS.get(str(label).lower(), "Q") for label in layer.axis_labels[:-2]]
    for index, step in reversed(list(enumerate(steps[:-2]))):
        letter = {"length": "Z", "time": "T"}.get(step.quantity if step else "")
        if letter and letter not in letters and letters[index] == "Q":
            letters[index] = letter
    axes = (axes or "".join(letters) + "YX" + "S" * layer.rgb).upper()
    spacing = {axis: step for axis, step in zip(axes, steps, strict=False) if step and axis in "TZYX"}
    return io.Image(layer.data[0] if layer.multiscale else layer.data, axes, spacing)


def in_view(layer: Any, viewer: Any) -> Box:
    """The finest pixels that are on the screen. A 3-D view counts as showing the whole stack."""
    dims, camera, shape = viewer.dims, viewer.scene.camera, layer.level_shapes[0][: layer.ndim]
    corners, shown = np.array([dims.point] * 4, float), list(dims.displayed)
    if dims.ndisplay == 2:
        half = np.divide(viewer.canvas.viewbox_size(viewer.layers), 2 * camera.zoom)
        corners[:, shown] = camera.center[-2:] + half * [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    # Layers may differ in their units, and the viewer counts in one of them.
    units = zip((dims.units or layer.units)[-layer.ndim :], layer.units, strict=True)
    corners = corners[:, -layer.ndim :] * [(1 * shared).to(own).magnitude for shared, own in units]
    pixels = np.round([layer.world_to_data(corner) for corner in corners]).clip(0, shape - 1).astype(int)
    whole = [axis - (dims.ndim - layer.ndim) for axis in shown if dims.ndisplay == 3]
    return tuple(
        slice(0, int(shape[axis])) if axis in whole else slice(int(span.min()), int(span.max()) + 1)
        for axis, span in enumerate(pixels.T)
    )


def placed_on(layer: Any, origin: Sequence[float], step: Sequence[float]) -> dict[str, Any]:
    """The keywords of `add_image` for a grid whose first centre and step are in the layer's pixels."""
    return {
        "scale": layer.scale * step[: layer.ndim],
        "translate": layer.affine.inverse(layer.data_to_world(origin[: layer.ndim])),
        "affine": layer.affine.affine_matrix,
        **{
            name: getattr(layer, name) for name in ("rotate", "shear", "units", "axis_labels", "rgb", "gamma")
        },
        # A result is in floats, whose white napari would take to be 1.
        **({"contrast_limits": layer.contrast_limits} if layer.rgb else {"colormap": layer.colormap}),
    }
