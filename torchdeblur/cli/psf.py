"""Make, measure or inspect a PSF.

examples:
  torchdeblur psf make widefield:1.4,520,1.515 --voxel-size 0.2,0.1,0.1 -o psf.tif
  torchdeblur psf measure beads.tif -o psf.tif --report psf.png
  torchdeblur psf measure beads.nd2 --fit widefield -o psf.tif
  torchdeblur psf inspect recorded.fits --report psf.png
"""

import argparse
from pathlib import Path

from ..pipeline.psf_notation import FORMS
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's three actions."""
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    make = actions.add_parser("make", help="compute a model")
    make.add_argument("source", metavar="MODEL", help=FORMS)
    measure = actions.add_parser("measure", help="average the isolated stars or beads of an image")
    measure.add_argument("source", metavar="IMAGE")
    measure.add_argument(
        "--grid", dest="psf_grid", type=options.counts, metavar="ROWS,COLUMNS", help="a PSF for each cell"
    )
    measure.add_argument(
        "--saturation", type=options.number, metavar="LEVEL", help="drop points that reach this"
    )
    measure.add_argument(
        "--fit",
        metavar="MODEL",
        help="fit the aberrations of this microscope to the beads, and give its PSF, which has no noise",
    )
    options.add_reading(measure)
    inspect = actions.add_parser("inspect", help="prepare a PSF file as deblur does, and describe it")
    inspect.add_argument("source", metavar="FILE")
    options.add_psf_file(inspect)
    for action in (make, measure):
        action.add_argument(
            "--size", "--psf-size", dest="psf_size", type=options.counts, metavar="N", help="side, or Z,Y,X"
        )
        options.add_voxel_size(action)
        options.add_sample(action)
    for action in (make, measure, inspect):
        options.add_output(action, "write the PSF", required=False, dtype=False)
        action.add_argument(
            "--report", type=Path, metavar="FIGURE.png", help="draw the PSF, its profiles and spectrum"
        )


def run(args: argparse.Namespace) -> None:
    """Describe the PSF, and write or draw it."""
    from ..pipeline.psf_tools import obtain_psf

    obtain_psf(**options.keywords(args))
