"""Writing a figure to a file."""

import io
import warnings
from pathlib import Path

from matplotlib.figure import Figure

from ..io.atomic import atomic_output


def save_figure(path: Path, figure: Figure, *, overwrite: bool = True) -> None:
    """Write a figure atomically, in the format that its suffix names."""
    # Pillow does not notice a short last write of a JPEG to a file, so the figure is encoded in memory.
    encoded = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(encoded, format=path.suffix[1:].lower() or None)
    with atomic_output(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(encoded.getvalue())
