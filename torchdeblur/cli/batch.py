"""The outputs of `deblur` for several inputs."""

import argparse
from pathlib import Path
from typing import NamedTuple

from ..io.files import writable_name
from . import files


class Task(NamedTuple):
    """An input, and the files that are written for it."""

    source: Path
    output: Path
    report: Path | None
    psf: Path | None


def tasks(args: argparse.Namespace, psf_files: list[Path]) -> list[Task]:
    """A task for each image, after checking that no output would replace an input or another output."""
    if not args.output.is_dir() and (
        args.output.exists() or writable_name(args.output.name) == args.output.name
    ):
        raise ValueError(f"several inputs need a folder as their output, and {args.output} names a file")
    psfs = {path.resolve() for path in psf_files}
    inputs = files.expanded(args.inputs, without=psfs)

    planned: dict[Path, Task] = {}
    protected = psfs | {path.resolve() for path in inputs}
    for source in dict.fromkeys(inputs):
        stem = Path(source.name.removesuffix(".gz").removesuffix(".fz")).stem.removesuffix(".ome")
        output = args.output / (
            f"{stem}.{args.format.lstrip('.')}" if args.format else writable_name(source.name)
        )
        if output.resolve() in protected:
            raise ValueError(
                f"{output} is an input, and an input is never replaced; choose another output folder"
            )
        if output in planned:
            raise ValueError(f"{planned[output].source} and {source} would both be written to {output}")
        report, psf = (
            path and path.with_name(f"{stem}-{path.name}") for path in (args.report, args.save_psf)
        )
        planned[output] = Task(source, output, report, psf)
    return list(planned.values())
