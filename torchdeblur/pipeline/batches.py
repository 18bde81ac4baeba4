"""Many files, each restored into a folder. A bad file does not stop the rest."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from .. import io
from .._utils.errors import InputError, error_line, option_name
from .._utils.messages import LOG, note
from ..core.replay import replaying
from ..io.atomic import check_apart
from ..io.recognition import writable_name
from .folders import as_paths, expanded, is_folder
from .options import PathLike, RunOptions, takes_options
from .psf_sources import inputs_of, parse_psf
from .queue import QueuedFile, restore_queue
from .receipts import settings_digest
from .restoration import restore_with


class Tally(NamedTuple):
    """What `restore_files` did.

    Attributes:
        done: The outputs that were written.
        skipped: Those that an earlier run had finished.
        failed: The inputs that could not be restored, each with its error.

    Examples:
        >>> Tally([Path("sharp/a.tif")], [], {}).done[0].name
        'a.tif'
    """

    done: list[Path]
    skipped: list[Path]
    failed: dict[Path, Exception]


@takes_options
def restore_files(
    inputs: PathLike | Sequence[PathLike],
    psf: Any = None,
    *,
    output: PathLike,
    format: str | None = None,
    **settings: Any,
) -> Tally:
    """`restore` for several files or folders, as `torchdeblur deblur` does it.

    Each result goes into the folder `output` under its input's name. A `report`, `save_psf` or `errors` gets
    the input's name in front. Without `overwrite`, an input is skipped if all its outputs exist and came from
    it with these settings, and fails if its result came from anything else. Errors in a batch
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
        **settings: Any keyword of `restore`.

    Returns:
        What was done.

    Raises:
        InputError: An output would replace an input or another output.

    Examples:
        >>> import numpy as np, tempfile, torchdeblur as td
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     td.io.write(f"{folder}/a.tif", np.ones((16, 16)))
        ...     tally = td.restore_files(folder, "disk:2", output=f"{folder}/sharp", method="wiener")
        >>> [path.name for path in tally.done], tally.failed
        (['a.tif'], {})
    """
    options, target = RunOptions.of(settings | {"output": output}), Path(output)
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
    waiting = deque(QueuedFile(*task) for task in tasks)
    with replaying():
        for file in restore_queue(waiting, psfs, settings_digest(psfs or [], options)):
            if file.error is None:
                (tally.skipped if file.skipped else tally.done).append(file.options.written[0])
                continue
            line = error_line(file.error)
            LOG.error("%s", line if str(file.path) in line else f"{file.path}: {line}")
            tally.failed[file.path] = file.error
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
) -> list[tuple[Path, RunOptions]]:
    """Each input with its own options, after checking that nothing written would replace an input."""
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
    return list(planned.values())
