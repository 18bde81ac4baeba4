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

from ..pipeline.psf_notation import FORMS
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("inputs", nargs="+", type=Path, metavar="IN", help="images, or folders of them")
    options.add_output(parser, "the output file; a folder for several inputs")
    parser.add_argument(
        "--format", metavar="SUFFIX", help="format of the files in an output folder, such as tif"
    )
    parser.add_argument(
        "--report", type=Path, metavar="FIGURE.png", help="draw the input, result and diagnostics"
    )
    options.add_reading(parser)

    group = parser.add_argument_group("PSF", "Without --psf, it is found from the image.")
    group.add_argument(
        "--psf",
        action="append",
        metavar="PSF",
        help="a file; stars, to measure it from stars or beads; or a model: "
        + FORMS
        + ". Repeat it to give each channel its own",
    )
    group.add_argument("--save-psf", type=Path, metavar="FILE", help="write the PSF that was used or found")
    group.add_argument(
        "--psf-size",
        type=options.counts,
        metavar="Z,Y,X",
        help="shape, or one side, of a PSF to model, measure or find (default: chosen)",
    )
    group.add_argument(
        "--psf-grid", type=options.counts, metavar="ROWS,COLUMNS", help="with stars: a PSF for each cell"
    )
    options.add_psf_file(group)
    options.add_voxel_size(group)
    options.add_sample(group)

    group = parser.add_argument_group("method")
    group.add_argument(
        "--method",
        metavar="NAME",
        help="a solver such as richardsonlucy, aalr, boa or qml, or a checkpoint (default: chosen)",
    )
    group.add_argument(
        "--iterations", type=options.count_or_auto, default="auto", metavar="N", help="(default: auto)"
    )
    group.add_argument(
        "--noise", choices=("auto", "poisson", "gaussian"), default="auto", help="kind of noise"
    )
    group.add_argument("--sigma", type=options.positive, help="level of Gaussian noise (default: measured)")
    group.add_argument(
        "--measurement", action="store_true", help="never choose the network, which can invent detail"
    )
    group.add_argument("--boundary", choices=("open", "periodic"), help="(default: open)")
    group.add_argument("--sparsifier", metavar="NAME", help="for qml: corner, tv, none, or a checkpoint")
    group.add_argument(
        "--family", metavar="MODEL", help="for qml: fit this model's width, such as lorentzian"
    )

    group = parser.add_argument_group("sensor", "Levels are in the units of the file.")
    group.add_argument(
        "--background",
        type=options.number_or_auto,
        metavar="LEVEL",
        help="camera offset or sky level, left out of the result; auto measures it in each channel",
    )
    group.add_argument("--read-noise", type=options.positive, metavar="SIGMA", help="noise of a dark frame")
    group.add_argument(
        "--gain", type=options.positive, help="counts for each photon, for --read-noise (default: measured)"
    )
    options.add_response(group)
    group.add_argument(
        "--mask", type=Path, metavar="FILE", help="an image that is zero at the pixels to leave out"
    )
    group.add_argument(
        "--variance",
        type=Path,
        metavar="FILE",
        help="the noise's variance at each pixel (default: a FITS file's own)",
    )
    group.add_argument(
        "--no-inspect",
        dest="inspect",
        action="store_false",
        help="take the data as they are: mask no flaws, take the noise as white, and do not check the result",
    )
    group.add_argument("--keep-nan", action="store_true", help="leave missing pixels missing, not filled in")

    options.add_photometry(parser)

    group = parser.add_argument_group("large data")
    options.add_device(group)
    group.add_argument(
        "--batch-size",
        type=options.count,
        metavar="N",
        help="most images to restore at once (default: chosen)",
    )
    group.add_argument("--max-memory", metavar="2GB", help="work in tiles that fit this, in each process")
    group.add_argument("--tile", type=options.counts, metavar="N", help="work in tiles of at most this side")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=options.count, metavar="N", help="start this many local Dask workers"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler")


def run(args: argparse.Namespace) -> int:
    """Deblur one file, or a batch in which a bad file does not stop the rest."""
    from ..pipeline.batches import restore_files

    return 2 if restore_files(**options.keywords(args)).failed else 0
