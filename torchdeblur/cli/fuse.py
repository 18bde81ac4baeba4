"""Make one sharp image from several blurred frames of a scene.

A burst's blurs are found from the frames themselves. With --psf, or on a star field, the frames
are registered and restored to a target PSF, which keeps their photometry. The result lies where the first
does.

examples:
  torchdeblur fuse shot1.jpg shot2.jpg shot3.jpg -o sharp.jpg
  torchdeblur fuse burst/ --psf-size 41 -o sharp.png --save-psf psfs.tif
  torchdeblur fuse stack.tif -o sharp.tif
  torchdeblur fuse m13_*.fits --psf stars --errors errors.fits -o deep.fits
"""

import argparse
from pathlib import Path

from ..pipeline.options import FOR_EXPOSURES, FOR_FRAMES
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("frames", nargs="+", type=Path, metavar="FRAME", help="images, stacks or folders")
    options.add_output(parser, "the output file")
    parser.add_argument(
        "--psf",
        action="append",
        metavar="PSF",
        help="stars, a model or a file, as for deblur; or one for each frame",
    )
    groups = options.add_groups(parser, {*FOR_FRAMES, *FOR_EXPOSURES} - {"output", "overwrite", "method"})
    options.add_option(
        groups["output"], "save_psf", help="write the PSFs: a stack, or side by side in a picture"
    )
    options.add_option(groups["method"], "method", help="for exposures; psfmatching by default")
    options.add_multi_frame(groups["method"])


def run(args: argparse.Namespace) -> None:
    """Fuse the frames."""
    from ..pipeline.fusion import fuse

    fuse(**options.keywords(args))
