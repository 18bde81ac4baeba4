"""Many files, each restored into a folder. A bad file does not stop the rest."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from .. import io
from .._utils.errors import InputError, error_line, option_name
from .._utils.messages import LOG, note
from ..io.atomic import check_apart
from ..io.files import writable_name
from .folders import as_paths, expanded, is_folder
from .options import PathLike, RunOptions
from .psf_sources import inputs_of, parse_psf
from .queue import QueuedFile, restore_queue
from .restoration import restore_with


class Tally(NamedTuple):
    """What `restore_files` did.

    Attributes:
        done: The outputs that were written.
        skipped: Those that were there already.
        failed: The inputs that could not be restored, each with its error.

    Examples:
        >>> Tally([Path("sharp/a.tif")], [], {}).done[0].name
        'a.tif'
    """

    done: list[Path]
    skipped: list[Path]
    failed: dict[Path, Exception]


def restore_files(
    inputs: PathLike | Sequence[PathLike],
    psf: Any = None,
    *,
    output: PathLike,
    format: str | None = None,
    **keywords: Any,
) -> Tally:
    """`restore` for several files or folders, as `torchdeblur deblur` does it.

    Each result goes into the folder `output` under its input's name, and is skipped if it exists, unless
    `overwrite` is set. A `report`, `save_psf` or `errors` gets the input's name in front. Errors in a batch
    go to the `"torchdeblur"` logger. One input with a file's name as `output` is simply restored. Several
    planes with a file's name as `output`, and a 3-D PSF or `axes="ZYX"`, are one volume; see
    `td.io.read_stack`.

    Small files of one shape are restored in batches of at most `batch_size`, each with the result that it
    would get alone.

    Args:
        inputs: Files, and folders of them.
        psf: As for `restore`.
        output: The folder, which is made if need be.
        format: The suffix of the results, such as `"tif"`; by default each input's.
        **keywords: Those of `restore`.

    Returns:
        What was done.

    Raises:
        ValueError: An output would replace an input or another output.

    Examples:
        >>> import numpy as np, tempfile, torchdeblur as td
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     td.io.write(f"{folder}/a.tif", np.ones((16, 16)))
        ...     tally = td.restore_files(folder, "disk:2", output=f"{folder}/sharp", method="wiener")
        >>> [path.name for path in tally.done], tally.failed
        (['a.tif'], {})
    """
    options, target = RunOptions.of(keywords | {"output": output}), Path(output)
    paths, psfs = as_paths(inputs), parse_psf(psf, options) or None
    to_folder = not io.is_image(target) if target.is_dir() else not target.suffix
    if len(paths) == 1 and not is_folder(paths[0]) and not to_folder:
        if format:
            raise InputError(
                f"{option_name('format')} is for an output folder; a file's format follows from its name"
            )
        restore_with(paths[0], psfs, options)
        return Tally([target], [], {})

    others = inputs_of(psfs or [], options)
    if not (to_folder or format) and _is_volume(
        planes := expanded(paths, {one.resolve() for one in others}), psfs, options
    ):
        check_apart(options.written, planes)
        note(f"The {len(planes)} files are taken as the planes of one volume", "axes")
        restore_with(io.read_stack(planes, part=options.part, lazy=True), psfs, replace(options, part=None))
        return Tally([target], [], {})
    tasks, tally = _tasks(paths, target, format, others, options), Tally([], [], {})
    target.mkdir(parents=True, exist_ok=True)
    waiting: deque[QueuedFile] = deque()
    for written, (source, own) in tasks.items():
        if written.exists() and not options.overwrite:
            note(f"Skipped {source}: {written} exists", "output")
            tally.skipped.append(written)
        else:
            waiting.append(QueuedFile(source, own))
    for file in restore_queue(waiting, psfs):
        source, written, error = file.path, file.options.output, file.error
        if error is None:
            tally.done.append(written)
            continue
        LOG.error("%s", error_line(error) if str(source) in str(error) else f"{source}: {error_line(error)}")
        tally.failed[source] = error
    note(f"{len(tally.done)} done, {len(tally.skipped)} skipped, {len(tally.failed)} failed", "output")
    return tally


def _is_volume(paths: Sequence[Path], psfs: Any, options: RunOptions) -> bool:
    """Whether files that are to make one output are the planes of a volume."""
    deep = "Z" in (options.axes or "").upper() or any(getattr(one, "dims", None) == 3 for one in psfs or ())
    return (
        deep and len(paths) > 1 and set(io.read(paths[0], part=options.part, lazy=True).axes) <= set("CYXS")
    )


def _tasks(
    paths: list[Path], folder: Path, suffix: str | None, others: list[Path], options: RunOptions
) -> dict[Path, tuple[Path, RunOptions]]:
    """Each output with its input and options, after checking that nothing written would replace an input."""
    if not folder.is_dir() and (folder.exists() or writable_name(folder.name) == folder.name):
        raise InputError(
            f"several inputs need a folder as their output, and {folder} names a file; to join planes "
            "into one volume, give a 3-D PSF"
        )
    inputs = expanded(paths, without={path.resolve() for path in others})
    planned: dict[Path, tuple[Path, RunOptions]] = {}
    for source in dict.fromkeys(inputs):
        stem = Path(source.name.removesuffix(".gz").removesuffix(".fz")).stem.removesuffix(".ome")
        output = folder / (f"{stem}.{suffix.lstrip('.')}" if suffix else writable_name(source.name))
        report, psf, errors = (
            path and path.with_name(f"{stem}-{path.name}")
            for path in (options.report, options.save_psf, options.errors_path)
        )
        own = replace(options, output=output, report=report, save_psf=psf, errors=errors or options.errors)
        if output in planned:
            raise InputError(f"{planned[output][0]} and {source} would both be written to {output}")
        planned[output] = source, own
    check_apart([path for _, own in planned.values() for path in own.written], [*inputs, *others])
    return planned
