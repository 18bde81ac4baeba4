"""Deblur images, stacks, spectra or a folder of them.

examples:
  torchdeblur deblur cells.tif --psf gaussian:2 -o sharp.tif
  torchdeblur deblur stack.ome.tif --psf beads.tif --background 100 -o sharp.ome.tif
  torchdeblur deblur field.fits --psf stars -o sharp.fits --report report.png
  torchdeblur deblur photo.jpg -o sharp.jpg          (no PSF: it is found from the picture)
  torchdeblur deblur raw/ --psf psf.tif -o sharp/ --max-memory 2GB
"""

import argparse
from pathlib import Path

from ..pipeline.options import FIELDS
from ..pipeline.psf_notation import FORMS
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("inputs", nargs="+", type=Path, metavar="IN", help="images, or folders of them")
    flagged = [name for name, one in FIELDS.items() if one.metadata["metavar"] is not None]
    parser.add_argument(
        "--psf",
        action="append",
        metavar="PSF",
        help=f"a file; stars, to measure it from stars or beads; a model: {FORMS}; or auto, for the file's "
        "optics, else its stars or beads, else a fitted width. Repeat it to give each channel its own. "
        "Without it a measurement gets auto, and a picture is searched for shake or defocus",
    )
    options.add_output(parser, "the output file; a folder for several inputs")
    groups = options.add_groups(parser, set(flagged) - {"output", "overwrite"})
    groups["output"].add_argument(
        "--format", metavar="SUFFIX", help="the format of the files in a folder, such as tif"
    )
    method = groups["method"]
    method.add_argument("--boundary", choices=("open", "periodic"), help="open by default")
    method.add_argument("--sparsifier", metavar="NAME", help="for qml: corner, tv, none, or a checkpoint")
    method.add_argument(
        "--family", metavar="MODEL", help="for qml: fit this model's width, such as lorentzian"
    )


def run(args: argparse.Namespace) -> int:
    """Deblur one file, or a batch in which a bad file does not stop the rest."""
    from ..pipeline.batches import restore_files

    return 2 if restore_files(**options.keywords(args)).failed else 0
