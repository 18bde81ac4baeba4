"""Deblur images, stacks or a folder of them.

examples:
  torchdeblur deblur cells.tif --psf gaussian:2 -o sharp.tif
  torchdeblur deblur stack.ome.tif --psf beads.tif --background 100 -o sharp.ome.tif
  torchdeblur deblur field.fits --psf stars -o sharp.fits --report report.png
  torchdeblur deblur photo.jpg -o sharp.jpg          (no PSF: it is found from the picture)
  torchdeblur deblur raw/ --psf psf.tif -o sharp/ --max-memory 2GB
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from ..io.files import format_of
from . import batch, console, diagnosis, files, options, psf_input, psf_output, psf_sources, sensor
from .batch import Task
from .workspace import Workspace

# The options that decide the result, and so are recorded in it.
_RECORDED = (
    "psf_oversampling psf_raw psf_size psf_grid noise sigma boundary sparsifier family "
    "background read_noise gain saturation linear"
)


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
        help="a file; stars, to measure it from stars or beads; or a model, in pixels: "
        + psf_sources.FORMS
        + ". Repeat it to give each channel its own",
    )
    group.add_argument("--save-psf", type=Path, metavar="FILE", help="write the PSF that was used or found")
    group.add_argument(
        "--psf-size", type=options.counts, metavar="N", help="side of a PSF to model, measure or find"
    )
    group.add_argument(
        "--psf-grid", type=options.counts, metavar="ROWS,COLUMNS", help="with stars: a PSF for each cell"
    )
    psf_input.add_file_arguments(group)
    psf_input.add_voxel_size(group)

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
    sensor.add_arguments(parser)

    group = parser.add_argument_group("large data")
    options.add_device(group)
    group.add_argument("--max-memory", metavar="2GB", help="work in tiles that fit this, in each process")
    group.add_argument("--tile", type=options.counts, metavar="N", help="work in tiles of at most this side")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=options.count, metavar="N", help="start this many local Dask workers"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler")


def run(args: argparse.Namespace) -> int:
    """Deblur one file, or a batch in which a bad file does not stop the rest."""
    sources = [psf_sources.parse(text, args.psf_axes) for text in args.psf or []]
    psf_files = [Path(source.text) for source in sources if isinstance(source, psf_sources.File)]
    to_folder = not io.is_image(args.output) if args.output.is_dir() else not args.output.suffix
    if len(args.inputs) == 1 and not files.is_folder(args.inputs[0]) and not to_folder:
        if args.format:
            raise ValueError("--format is for an output folder; a file's format follows from its name")
        _deblur(args, Task(args.inputs[0], args.output, args.report, args.save_psf), sources, psf_files)
        return 0

    tasks = batch.tasks(args, psf_files)
    args.output.mkdir(parents=True, exist_ok=True)
    done = skipped = 0
    for task in tasks:
        if task.output.exists() and not args.overwrite:
            console.say(f"Skipped {task.source}: {task.output} exists")
            skipped += 1
            continue
        console.say(f"{task.source}:")
        try:
            _deblur(args, task, sources, psf_files)
            done += 1
        except Exception as error:
            if not console.is_bad_input(error):
                raise
            console.complain(error if str(task.source) in str(error) else f"{task.source}: {error}")
    failed = len(tasks) - done - skipped
    console.say(f"{done} done, {skipped} skipped, {failed} failed")
    return 2 if failed else 0


def _is_measurement(args: argparse.Namespace, path: Path, image: io.Image) -> bool:
    """Whether an image comes from an instrument, where invented detail would do harm."""
    by_file = (
        format_of(path) in ("fits", "dicom")
        or image.metadata.get("flavour") in ("imagej", "ome")
        or "ome_zarr" in image.metadata
        or image.spacing
    )
    return bool(by_file or args.measurement or args.read_noise or args.background is not None)


def _deblur(args: argparse.Namespace, task: Task, sources: list[Any], psf_files: list[Path]) -> None:
    image = psf_input.read_image(task.source, args)
    files.check_outputs(args, task[1:], [task.source, *psf_files])
    dtype = files.output_dtype(args, task.output, image)
    io.check_writable(task.output, image, dtype=dtype)
    if task.psf:
        io.check_writable(task.psf, io.Image([[1.0]]))
    if task.report:
        files.check_figure(task.report)
    workspace = Workspace(image, psf_input.dims_of(sources, image))

    from .restore import Inputs, restore

    measurement = _is_measurement(args, task.source, image)
    psf = psf_input.build(sources, workspace, args)
    if psf is not None:
        planes = workspace.dims == 2 and len(workspace.raw) > 1
        console.say(
            f"PSF: {psf_output.describe(psf, workspace.dims)}"
            + (", applied plane by plane" if planes else "")
        )
    elif not args.method and (len(workspace.raw) > 1 or measurement):
        console.say("Each plane is searched for camera shake; a microscope's or telescope's blur needs --psf")
    camera = sensor.Sensor.of(args, workspace.raw, np.dtype("float64" if dtype == "float64" else "float32"))
    observed = camera.view(workspace.raw)
    with restore(args, Inputs(observed, psf, camera.background, measurement), task.output) as restored:
        # Names without their folders: where a file was kept is nobody else's business.
        settings = {"method": Path(restored.method).name, "iterations": restored.iterations}
        settings["psf"] = " ".join(Path(source.text).name for source in sources) or "found from the image"
        settings |= {
            name: value for name in _RECORDED.split() if (value := getattr(args, name)) not in (None, False)
        }
        files.save(args, task.output, workspace.restore(restored.image, camera), image, settings)
        console.say(f"Wrote {task.output} (iterations: {restored.iterations})")
        if task.psf:
            psf_output.save(
                args, task.psf, psf_output.as_image(restored.psf, workspace.dims, image.spacing), settings
            )
        if task.report:
            diagnosis.draw(args, task.report, task.source.name, workspace, camera, restored)
