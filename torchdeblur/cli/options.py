"""Options that several commands take, and the types of their values."""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import torch

_DTYPES = ("same", "uint8", "uint16", "int16", "float32", "float64")


def add_output(
    parser: argparse.ArgumentParser, help: str, *, required: bool = True, dtype: bool = True
) -> None:
    """Add `-o`, `--overwrite` and `--dtype`, which `files.check_outputs` and `files.save` read."""
    parser.add_argument("-o", "--output", type=Path, required=required, metavar="OUT", help=help)
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")
    if dtype:
        parser.add_argument(
            "--dtype",
            choices=_DTYPES,
            help="pixel type of the output (default: the input's for PNG and JPEG, otherwise float32)",
        )


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add `--axes` and `--part`, for `td.io.read`."""
    parser.add_argument("--axes", help="the input's axes, such as ZYX or TCYX (default: from the file)")
    parser.add_argument("--part", help="which image of a file: a FITS extension, a TIFF series, an NPZ array")


def add_device(parser: argparse._ActionsContainer) -> None:
    """Add `--device`, which `pick_device` reads."""
    parser.add_argument(
        "--device", default="auto", help="cpu, cuda, cuda:1 or mps (default: a GPU if there is one)"
    )


def pick_device(name: str) -> "torch.device":
    """The device that `--device` names, if it works."""
    import torch

    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        torch.zeros(1, device=name).cpu()
    except Exception as error:
        raise ValueError(f"--device {name} is not available here; use cpu, or auto") from error
    return torch.device(name)


def whole(text: str, least: int = 0) -> int:
    """A whole number from `least` up."""
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"needs a whole number from {least} up, got {text!r}")
    return int(text)


def count(text: str) -> int:
    """A whole number from 1 up."""
    return whole(text, 1)


def count_or_auto(text: str) -> int | str:
    """A whole number from 1 up, or "auto"."""
    return text if text == "auto" else count(text)


def counts(text: str) -> tuple[int, ...]:
    """Whole numbers, as in 3,3 or 3x3."""
    return tuple(count(word.strip()) for word in re.split("[,x×]", text))


def number(text: str) -> float:
    """A finite number."""
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"needs a number, got {text!r}")


def positive(text: str) -> float:
    """A number above zero."""
    if number(text) <= 0:
        raise argparse.ArgumentTypeError(f"needs a number above zero, got {text!r}")
    return float(text)


def positives(text: str) -> tuple[float, ...]:
    """Numbers above zero, as in 0.3,0.1,0.1."""
    return tuple(positive(word) for word in re.split("[,x×]", text))


def side(sizes: Sequence[int] | None) -> Any:
    """A size option as the library takes it: one side, or a shape."""
    return sizes[0] if sizes and len(sizes) == 1 else sizes
