"""How the commands take images in and hand results out."""

import argparse
import warnings
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import __version__, io
from ..io.atomic import check_destination
from ..io.files import stored_types
from . import console

if TYPE_CHECKING:
    import torch

_FIGURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def to_tensor(pixels: Any, device: "torch.device | str" = "cpu") -> "torch.Tensor":
    """An `Image` or an array as float32 in its own units, with its axes as they are.

    `image.transpose("TZCSYX")` first puts rows and columns last, and
    `arranged.with_data(tensor).transpose(image.axes)` is the way back.
    """
    import torch

    return torch.from_numpy(np.array(pixels, np.float32, order="C")).to(device)


def is_folder(path: Path) -> bool:
    """Whether a path is a folder of images, and not a Zarr store, which is one image."""
    return path.is_dir() and not io.is_image(path)


def expanded(inputs: Iterable[Path], without: Container[Path] = ()) -> list[Path]:
    """The inputs, with each folder replaced by its images, but for those that resolve to one in `without`."""
    paths = []
    for path in inputs:
        found = (
            [one for one in io.list_images(path) if one.resolve() not in without]
            if is_folder(path)
            else [path]
        )
        if not found:
            raise ValueError(f"there is no image in {path}")
        paths += found
    return paths


def check_outputs(args: argparse.Namespace, outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before any work, outputs that are an input or each other, exist, or cannot be created."""
    sources = [Path(path) for path in inputs if Path(path).exists()]
    seen = set()
    for path in filter(None, outputs):
        target = path.resolve()
        if any(path.exists() and path.samefile(source) for source in sources):
            raise ValueError(
                f"{path} is an input, and an input is never replaced; give the output another name"
            )
        if any(
            source.is_dir() and io.is_image(source) and source.resolve() in target.parents
            for source in sources
        ):
            raise ValueError(f"{path} lies inside an input; give the output another place")
        if target in seen:
            raise ValueError(f"{path} is named for two outputs")
        seen.add(target)
        check_destination(path, args.overwrite)


def output_dtype(args: argparse.Namespace, path: Path, source: io.Image) -> Any:
    """The type to write: what `--dtype` asks for, or the input's in a picture, or float32.

    None leaves it to `td.io.write`, for a picture that cannot hold the input's type.
    """
    asked = args.dtype
    if asked:
        return source.dtype if asked == "same" else asked
    types = stored_types(path)
    if types is None:
        return "float32"
    return source.dtype if source.dtype.name in types else None


def recorded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as an output records them: with our version, and without those that are unset."""
    return {"version": __version__} | {key: value for key, value in settings.items() if value is not None}


def save(
    args: argparse.Namespace, path: Path, result: io.Image, source: io.Image, settings: Mapping[str, Any]
) -> None:
    """Write a result in the type that suits its source, with the settings recorded in it."""
    io.write(
        path,
        result,
        dtype=output_dtype(args, path, source),
        settings=recorded(settings),
        overwrite=args.overwrite,
    )


def check_figure(path: Path) -> None:
    """Refuse, before any work, a figure's name that gives no format."""
    if path.suffix.lower() not in _FIGURES:
        raise ValueError(f"cannot draw {path}: end its name with one of {', '.join(_FIGURES)}")


def save_figure(args: argparse.Namespace, path: Path, figure: Any) -> None:
    """Write a Matplotlib figure, whole or not at all."""
    with io.atomic_output(path, overwrite=args.overwrite) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(temporary)
    console.say(f"Wrote {path}")
