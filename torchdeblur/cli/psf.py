"""Make, measure or inspect a PSF.

examples:
  torchdeblur psf make widefield:1.4,520,1.515 --voxel-size 0.2,0.1,0.1 -o psf.tif
  torchdeblur psf measure beads.tif -o psf.tif --report psf.png
  torchdeblur psf measure beads.nd2 --fit widefield -o psf.tif
  torchdeblur psf inspect recorded.fits --report psf.png
"""

import argparse

from ..pipeline.psf_notation import FORMS
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's three actions."""
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    make = actions.add_parser("make", help="compute a model")
    make.add_argument("source", metavar="MODEL", help=FORMS)
    measure = actions.add_parser("measure", help="average the isolated stars or beads of an image")
    measure.add_argument("source", metavar="IMAGE")
    options.add_option(measure, "psf_grid", "--grid")
    options.add_option(measure, "saturation", help="drop points that reach this")
    measure.add_argument(
        "--fit",
        metavar="MODEL",
        help="fit the aberrations of this microscope to the beads, and give its PSF, which has no noise",
    )
    options.add_options(measure, ["axes", "part"])
    inspect = actions.add_parser("inspect", help="prepare a PSF file as deblur does, and describe it")
    inspect.add_argument("source", metavar="FILE")
    options.add_options(inspect, ["psf_axes", "psf_part", "psf_oversampling", "psf_raw"])
    for action in (make, measure):
        options.add_option(action, "psf_size", "--size", "--psf-size", help="the PSF's shape, or one side")
        options.add_options(action, ["voxel_size", "sample_index", "depth", "vectorial"])
    for action in (make, measure, inspect):
        options.add_output(action, "write the PSF", required=False)
        options.add_option(action, "report", help="draw the PSF, its profiles and spectrum")


def run(args: argparse.Namespace) -> None:
    """Describe the PSF, and write or draw it."""
    from ..pipeline.psf_tools import obtain_psf

    obtain_psf(**options.keywords(args))
