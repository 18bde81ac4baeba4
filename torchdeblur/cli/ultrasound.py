"""Deconvolve beamformed ultrasound RF or IQ data: one frame, or a cine.

The PSF is found from the speckle. A B-mode picture has lost what this needs; see torchdeblur video for those.
This is not a medical device.

examples:
  torchdeblur ultrasound scan.npz -o sharp.png --report report.png
  torchdeblur ultrasound cine.mat --key data/rf --pixel-size 0.02,0.3 -o sharp.gif
  torchdeblur ultrasound scan.h5 --wire phantom.h5 -o sharp.h5
"""

import argparse
from pathlib import Path

from ..pipeline import converters as to
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("source", type=Path, metavar="IN", help="an NPY, NPZ, MAT or HDF5 file")
    options.add_output(parser, "IQ data in one of those formats, a B-mode picture, or a GIF")
    parser.add_argument(
        "--report", type=Path, metavar="FIGURE.png", help="draw before and after, side by side"
    )
    parser.add_argument("--key", help="the array's name (default: iq, rf, or the only one)")
    parser.add_argument(
        "--axes", help="order of depth Z, line X and frame T (default: TZX, or ZXT in a MAT file)"
    )

    group = parser.add_argument_group("method")
    group.add_argument("--wire", type=Path, metavar="FILE", help="a frame with a wire, for the PSF's phase")
    options.add_checked(
        group,
        "--wire-at",
        to.several(to.number, (2,)),
        metavar="ROW,LINE",
        help="where that wire is, or one in the input",
    )
    options.add_checked(
        group, "--noise", to.positive, metavar="FRACTION", help="less sharpens more (default: 0.05)"
    )
    options.add_checked(group, "--bands", to.count, metavar="N", help="PSFs over the depth (default: 4)")
    options.add_checked(group, "--iterations", to.count, metavar="N", help="(default: 30)")
    group.add_argument("--checkpoint", type=Path, metavar="FILE", help="a trained EchoDeconvolution")
    options.add_option(group, "device")

    group = parser.add_argument_group("pictures")
    options.add_checked(
        group,
        "--pixel-size",
        to.several(to.positive, (2,)),
        metavar="DEPTH,LINE",
        help="in mm (default: the file's dz_mm, dx_mm)",
    )
    options.add_checked(group, "--dynamic-range", to.positive, metavar="DB", help="(default: 60)")
    group.add_argument("--despeckle", action="store_true", help="smooth the speckle, at a cost in resolution")


def run(args: argparse.Namespace) -> None:
    """Restore the echoes."""
    from ..pipeline.echoes import restore_echoes

    restore_echoes(**options.keywords(args))
