"""A grid of results: a row for each image, and a column for each method."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from .figures import add_title

_PANEL_INCHES = 2.6


def gallery(rows: Sequence[Mapping[str, np.ndarray]], notes: Mapping[str, str], title: str) -> Figure:
    """The figure, for pictures in [0, 1]. A column is headed by its name and its note."""
    size = (_PANEL_INCHES * len(rows[0]), _PANEL_INCHES * len(rows) + 0.9)
    figure = Figure(figsize=size, dpi=120, layout="constrained")
    add_title(figure, title)
    for index, (row, panels) in enumerate(
        zip(rows, figure.subplots(len(rows), len(rows[0]), squeeze=False), strict=True)
    ):
        for (name, picture), axes in zip(row.items(), panels, strict=True):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            axes.set(xticks=[], yticks=[])
            if not index:
                heading = f"{textwrap.fill(name, 30)}\n{notes.get(name, '')}"
                axes.set_title(heading, fontsize=10, parse_math=False, usetex=False)
    return figure
