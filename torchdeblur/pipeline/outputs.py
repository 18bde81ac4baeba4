"""The files that a run writes: checked before any work, and written whole or not at all."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from .. import io
from .._utils.errors import InputError
from .._utils.messages import note
from .._version import __version__
from ..io.atomic import check_apart, check_destination
from ..io.files import stored_types
from .options import Options

_FIGURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None], overwrite: bool) -> None:
    """Refuse outputs that are an input or each other, exist, or cannot be created."""
    paths = [path for path in outputs if path]
    check_apart(paths, inputs)
    for path in paths:
        check_destination(path, overwrite)


def check_figure(path: Path | None) -> None:
    """Refuse a figure's name that gives no format."""
    if path is not None and path.suffix.lower() not in _FIGURES:
        raise InputError(f"cannot draw {path}: end its name with one of {', '.join(_FIGURES)}")


def output_dtype(options: Options, source: io.Image) -> Any:
    """The type to write: the one asked for, or the input's in a picture or a table, or float32.

    None leaves it to `td.io.write`, for a picture that cannot hold the input's type.
    """
    if options.dtype is not None:
        return source.dtype if isinstance(options.dtype, str) and options.dtype == "same" else options.dtype
    types = stored_types(options.output) if options.output else None
    if types is None:
        # A table may hold x values, which float32 would round.
        return "float64" if source.format == "text" else "float32"
    return source.dtype if source.dtype.name in types else None


def recorded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as an output records them: with our version, and without those that are unset."""
    return {"version": __version__} | {key: value for key, value in settings.items() if value is not None}


def save_image(options: Options, result: io.Image, source: io.Image, settings: Mapping[str, Any]) -> None:
    """Write a result to `options.output`, in the type that suits its source, with the settings recorded."""
    assert options.output is not None
    dtype = output_dtype(options, source)
    io.write(options.output, result, dtype=dtype, settings=recorded(settings), overwrite=options.overwrite)


def save_figure(path: Path, figure: Any, overwrite: bool) -> None:
    """Write a Matplotlib figure."""
    with io.atomic_output(path, overwrite=overwrite) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(temporary)
    note(f"Wrote {path}")
