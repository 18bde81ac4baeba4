"""Options that several commands take, and the types of their values."""

import argparse
import math
import re
from pathlib import Path
from typing import Any

_DTYPES = ("same", "uint8", "uint16", "int16", "float32", "float64")


def add_output(
    parser: argparse.ArgumentParser, help: str, *, required: bool = True, dtype: bool = True
) -> None:
    """Add `-o`, `--overwrite` and `--dtype`."""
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
    parser.add_argument("--part", help="which image of a file: a series, a FITS extension, an NPZ array")


def add_device(parser: argparse._ActionsContainer) -> None:
    """Add `--device`."""
    parser.add_argument(
        "--device", default="auto", help="cpu, cuda, cuda:1 or mps (default: a GPU if there is one)"
    )


def add_psf_file(group: argparse._ActionsContainer) -> None:
    """Add the options that say how to read a PSF file."""
    group.add_argument(
        "--psf-axes", metavar="AXES", help="axes of a PSF file, such as CYX for one PSF a channel"
    )
    group.add_argument("--psf-part", metavar="PART", help="which image of a PSF file, as for --part")
    group.add_argument(
        "--psf-oversampling",
        type=positives,
        metavar="N",
        help="PSF pixels to one image pixel, or Z,Y,X (default: from the pixel sizes in the two files)",
    )
    group.add_argument("--psf-raw", action="store_true", help="take a PSF file as it is: only normalise it")


def add_voxel_size(group: argparse._ActionsContainer) -> None:
    """Add `--voxel-size`."""
    group.add_argument(
        "--voxel-size", type=positives, metavar="Z,Y,X", help="in micrometres, if no file states it"
    )


def add_sample(group: argparse._ActionsContainer) -> None:
    """Add the options of a microscope's model that no file states."""
    group.add_argument(
        "--sample-index",
        type=positive,
        metavar="N",
        help="refractive index of the sample: 1.38 for a live cell",
    )
    group.add_argument(
        "--depth",
        type=numbers,
        metavar="MICROMETRES",
        help="distance of the sample from the coverslip; FIRST,LAST for a PSF that changes from the first "
        "plane to the last",
    )
    group.add_argument(
        "--vectorial",
        action="store_true",
        default=None,
        help="follow the polarisation, which matters above NA 1",
    )


def add_photometry(parser: argparse.ArgumentParser) -> None:
    """Add the options for results that are to be measured."""
    group = parser.add_argument_group("photometry")
    group.add_argument(
        "--target-fwhm",
        metavar="W",
        help="restore to a Gaussian PSF of this width, in pixels or as 0.5arcsec, with a linear filter "
        "that is unbiased in flux; auto takes the narrowest that the noise allows",
    )
    group.add_argument("--errors", type=Path, metavar="FILE", help="write each pixel's standard deviation")
    group.add_argument("--error-draws", type=count, metavar="N", help="runs that measure it (default: 100)")
    group.add_argument(
        "--oversample", type=count, metavar="N", help="interpolate the result on a grid N times as fine"
    )


def add_response(group: argparse._ActionsContainer) -> None:
    """Add the options for where the sensor's response clips, and how it bends."""
    group.add_argument(
        "--saturation", type=number, metavar="LEVEL", help="pixels at or above this level are not trusted"
    )
    group.add_argument(
        "--linear",
        action=argparse.BooleanOptionalAction,
        help="undo the sRGB gamma while deblurring (default: if the file's EXIF names a camera)",
    )


def add_multi_frame(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the options of `fuse` and `video`, and return the method's group."""
    add_reading(parser)
    group = parser.add_argument_group("method")
    group.add_argument(
        "--psf-size", type=counts, metavar="N", help="pixels that cover the largest blur (default: 21)"
    )
    group.add_argument("--scheme", choices=("joint", "fourier"), help="(default: joint)")
    group.add_argument("--iterations", type=count_or_auto, metavar="N", help="(default: auto)")
    group.add_argument("--sigma", type=positive, help="level of the noise (default: measured)")
    group.add_argument("--smoothing", type=positive, metavar="FACTOR", help="above 1 for a smoother result")
    group.add_argument(
        "--no-register",
        dest="register",
        action="store_false",
        default=None,
        help="the frames are aligned already",
    )
    add_response(group)
    add_device(group)
    return group


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The options that were set, as the keywords of the function that a command calls."""
    return {
        name: value
        for name, value in vars(args).items()
        if value is not None and name not in ("command", "run")
    }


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


def numbers(text: str) -> tuple[float, ...]:
    """Finite numbers, as in 2,12."""
    return tuple(map(number, text.split(",")))


def positive(text: str) -> float:
    """A number above zero."""
    if number(text) <= 0:
        raise argparse.ArgumentTypeError(f"needs a number above zero, got {text!r}")
    return float(text)


def positives(text: str) -> tuple[float, ...]:
    """Numbers above zero, as in 0.3,0.1,0.1."""
    return tuple(positive(word) for word in re.split("[,x×]", text))


def number_or_auto(text: str) -> float | str:
    """A finite number, or "auto"."""
    return text if text == "auto" else number(text)
