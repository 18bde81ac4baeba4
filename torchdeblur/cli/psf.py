"""Make, measure or inspect a PSF.

examples:
  torchdeblur psf make widefield:1.4,520,1.515 --voxel-size 0.2,0.1,0.1 -o psf.tif
  torchdeblur psf measure beads.tif -o psf.tif --report psf.png
  torchdeblur psf inspect recorded.fits --report psf.png
"""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import io
from . import console, files, options, psf_input, psf_output, psf_sources
from .workspace import Workspace


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's three actions."""
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    make = actions.add_parser("make", help="compute a model")
    make.add_argument("source", metavar="MODEL", help=psf_sources.FORMS)
    measure = actions.add_parser("measure", help="average the isolated stars or beads of an image")
    measure.add_argument("source", metavar="IMAGE")
    measure.add_argument(
        "--grid", dest="psf_grid", type=options.counts, metavar="ROWS,COLUMNS", help="a PSF for each cell"
    )
    measure.add_argument(
        "--saturation", type=options.number, metavar="LEVEL", help="drop points that reach this"
    )
    options.add_reading(measure)
    inspect = actions.add_parser("inspect", help="prepare a PSF file as deblur does, and describe it")
    inspect.add_argument("source", metavar="FILE")
    psf_input.add_file_arguments(inspect)
    for action in (make, measure):
        action.add_argument(
            "--size", dest="psf_size", type=options.counts, metavar="N", help="side, or Z,Y,X"
        )
        psf_input.add_voxel_size(action)
    for action in (make, measure, inspect):
        options.add_output(action, "write the PSF", required=False, dtype=False)
        action.add_argument(
            "--report", type=Path, metavar="FIGURE.png", help="draw the PSF, its profiles and spectrum"
        )


def _obtain(args: argparse.Namespace) -> tuple[Any, int, Mapping[str, io.Step]]:
    """The PSF, its number of axes, and its pixel sizes."""
    if args.action == "make":
        model, spacing = psf_sources.Model(args.source), psf_input.voxel_spacing(args.voxel_size)
        return files.to_tensor(model.build(spacing, options.side(args.psf_size))), model.dims, spacing
    if args.action == "measure":
        image = psf_input.read_image(args.source, args)
        workspace = Workspace(image, psf_sources.Stars.dims_for(image))
        return psf_input.build([psf_sources.Stars()], workspace, args), workspace.dims, image.spacing

    from ..psf import Grid

    file = psf_sources.File(args.source, args.psf_axes)
    psf, own = files.to_tensor(file.build({}, args)), file.image.spacing
    factors = zip("ZYX"[-file.dims :], file.oversampling({}, args.psf_oversampling), strict=True)
    spacing = {axis: io.Step(own[axis].size * n, own[axis].unit) for axis, n in factors if axis in own}
    return Grid(psf) if file.grid else psf, file.dims, spacing


def run(args: argparse.Namespace) -> None:
    """Describe the PSF, and write or draw it."""
    files.check_outputs(args, [args.output, args.report], [Path(args.source)])
    if args.report:
        files.check_figure(args.report)
    psf, dims, spacing = _obtain(args)
    console.say(f"PSF: {psf_output.describe(psf, dims, spacing)}")
    if args.output:
        settings = {"psf": f"{args.action} {Path(args.source).name}"}
        psf_output.save(args, args.output, psf_output.as_image(psf, dims, spacing), settings)
    if args.report:
        from .. import report

        files.save_figure(args, args.report, report.psf(psf, dims, title=Path(args.source).name))
