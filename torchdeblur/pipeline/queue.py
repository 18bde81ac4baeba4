"""A queue of files. Small ones of one kind are joined as more samples, while the next ones are read."""

import contextlib
import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from .._utils.devices import pick_device
from .._utils.errors import is_bad_input
from .._utils.messages import Note, emit, note, recorded_notes
from .._utils.overlap import overlapped
from ..core.result import Result
from ..tiling.store import fingerprint
from .analysis import Analysis
from .choice import Choice, stated_choice
from .execution import Executor
from .observation import joined
from .opening import Request, loading_limit, open_request
from .options import RunOptions
from .plan import Plan
from .receipts import is_finished, receipt_for
from .restoration import solve
from .sources import Source, open_source
from .windows import batch_length
from .writing import deliver

# The files that are read at once make about this many batches, so that mixed shapes can still fill some.
_BATCHES_READ = 2
# By default a batch holds no more files than this, since none is written until all are restored.
_MOST_FILES = 128


@dataclass
class QueuedFile:
    """A file on its way through the stages, with the notes that wait for its turn."""

    path: Path
    options: RunOptions
    receipt: str | None = None
    skipped: bool = False
    source: Source | None = None
    batch_size: int = 1
    request: Request | None = None
    solved: tuple[Analysis, Plan, Result] | None = None
    error: Exception | None = None
    notes: list[Note] = field(default_factory=list)

    @contextlib.contextmanager
    def guarded(self, *, quiet: bool = False) -> Iterator[None]:
        """A block whose bad input costs this file alone. Any other error is a bug, and ends the batch."""
        with recorded_notes(quiet=quiet) as notes:
            try:
                yield
            except Exception as error:
                if not is_bad_input(error):
                    raise
                self.error = error
        self.notes += notes


@torch.no_grad()
def restore_queue(waiting: deque[QueuedFile], psfs: Any, settings: str) -> Iterator[QueuedFile]:
    """Restore files whose options differ only in their outputs, and yield each once it is dealt with.

    `settings` is their `settings_digest`.
    """
    if not waiting:
        return
    options = waiting[0].options
    read = partial(
        _read,
        waiting,
        settings,
        None if options.on_cluster else pick_device(options.device),
        loading_limit(options),
    )
    choose, files = partial(_chosen_once, {}), read()
    while files:
        for file in files:
            if file.source is not None:
                with file.guarded(quiet=True):
                    file.request = open_request(file.source, psfs, file.options, choose)
        batches = _batches(files)
        following = overlapped(partial(_solve_together, batches), read)[1] if batches else None
        for file in files:
            _finish(file)
            yield file
        files.clear()
        files = read() if following is None else following


def _chosen_once(known: dict[Any, Choice | None], options: RunOptions, *, has_psf: bool) -> Choice | None:
    """`stated_choice`, which may load a checkpoint, once for each kind of file."""
    if (kind := (options.measurement, options.linear, has_psf)) not in known:
        known[kind] = stated_choice(options, has_psf=has_psf)
    return known[kind]


def _read(waiting: deque[QueuedFile], settings: str, device: Any, limit: float) -> list[QueuedFile]:
    """The next few files, with their pixels in memory unless they are large."""
    files: list[QueuedFile] = []
    batches, room = 0.0, limit
    while waiting and batches < _BATCHES_READ - 1e-9 and room >= 0:
        files.append(file := waiting.popleft())
        with file.guarded(quiet=True):
            file.receipt = receipt_for(file.path, settings)
            if not file.options.overwrite and file.options.written[0].exists():
                file.skipped = is_finished(file.options, file.receipt)
                if file.skipped:
                    continue
                # What is there is the unfinished work of this same command.
                file.options = replace(file.options, overwrite=True)
            file.source = source = open_source(file.path, file.options).loaded(limit)
            suited = min(_MOST_FILES, batch_length(math.prod(source.shape), device))
            file.batch_size = file.options.batch_size or suited
            batches += 1 / file.batch_size if file.batch_size > 1 else _BATCHES_READ
            room -= source.pixels.nbytes
    return files


def _kind(request: Request) -> Hashable:
    """What files must have in common to be joined; `None` for one that goes alone."""
    data, options, psf = request.observation, request.options, request.observation.psf
    alone = options.report or options.tile or options.has_target or options.errors
    if alone or not torch.is_tensor(data.y) or (request.choice and request.choice.solver.estimates_psf):
        return None
    source = request.arranged.source
    maps = (data.mask, data.background, data.variance, data.transparent)
    return (
        (data.y.shape, data.y.dtype, data.labels, data.channels),
        (options.measurement, options.linear, source.is_fits, source.is_plain_floats),
        fingerprint([type(psf), psf.arguments, psf.psfs]),
        tuple((getattr(one, "dtype", one), getattr(one, "shape", None)) for one in maps),
    )


def _batches(files: Sequence[QueuedFile]) -> list[list[QueuedFile]]:
    kinds: dict[Hashable, list[QueuedFile]] = defaultdict(list)
    for file in files:
        if file.request is not None and (kind := _kind(file.request)) is not None:
            kinds[kind].append(file)
    batches = []
    for alike in kinds.values():
        size = alike[0].batch_size
        batches += [alike[start : start + size] for start in range(0, len(alike), size)]
    return [batch for batch in batches if len(batch) > 1]


def _solve_together(batches: Sequence[list[QueuedFile]]) -> None:
    """Solve each batch as one observation. After an error, or a warning of no one file, each goes alone."""
    for files in batches:
        requests = [file.request for file in files if file.request]
        request = replace(requests[0], observation=joined([one.observation for one in requests]))
        together = QueuedFile(files[0].path, replace(request.options, batch_size=None, output=None))
        with together.guarded(quiet=True):
            analysis, plan, result = solve(request, Executor(together.options))
        if together.error or any(one.is_warning and not one.samples for one in together.notes):
            continue
        image = analysis.restored(result.image, plan.strength).cpu()
        for index, (file, own) in enumerate(zip(files, requests, strict=True)):
            part = replace(result, image=image[index], iterations=result.iterations[index])
            file.solved = Analysis(own.observation, has_gaps=analysis.has_gaps), plan.of_file(index), part
            file.notes += [one for one in together.notes if not one.samples or one.samples[0][0] == index]


def _finish(file: QueuedFile) -> None:
    note(
        f"Skipped {file.path}: {file.options.output} is finished" if file.skipped else f"{file.path}:",
        "input",
    )
    emit(file.notes)
    if (request := file.request) is not None:
        with file.guarded(), Executor(request.options) as executor:
            deliver(request, *(file.solved or solve(request, executor)), file.receipt)
