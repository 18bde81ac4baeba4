"""A queue of files: read some, restore the like ones together while the next are read, and write them."""

import contextlib
import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch

from .._utils.devices import pick_device
from .._utils.errors import is_bad_input
from .._utils.messages import held_messages, note, release
from .._utils.overlap import overlapped
from .choice import Choice, Request, settled_choice
from .crops import batch_length
from .execution import memory_budget
from .options import Options
from .sources import Source, open_source
from .stages import Planned, Prepared, deliver, finish, held, prepare
from .together import Share, kind_of, restore_together

# The files that are read at once make about this many batches, so that mixed shapes can still fill some.
_BATCHES_READ = 2
# By default a batch holds no more files than this, since none is written until all are restored.
_MOST_FILES = 128
# The files that are read at once take at most this share of the memory.
_READ_SHARE = 1 / 64


@dataclass
class _File:
    """A file on its way, with the messages that wait for its turn."""

    path: Path
    options: Options
    source: Source | None = None
    batch_size: int = 1
    prepared: Prepared | None = None
    share: Share | None = None
    error: Exception | None = None
    messages: list[tuple[Any, str]] = field(default_factory=list)

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """A block whose bad input costs this file alone."""
        try:
            yield
        except Exception as error:
            if not is_bad_input(error):
                raise
            self.error = error

    @contextlib.contextmanager
    def quietly(self) -> Iterator[None]:
        """`guarded`, with the messages held."""
        with held_messages() as said, self.guarded():
            yield
        self.messages += said.images[0]


@torch.no_grad()
def restore_queue(
    tasks: Sequence[tuple[Path, Options]], psfs: Any
) -> Iterator[tuple[Path, Any, Exception | None]]:
    """Restore files whose options differ only in outputs. Yields each input, its output and any error."""
    if not tasks:
        return
    options, waiting = tasks[0][1], deque(_File(*task) for task in tasks)
    device = None if options.on_cluster else pick_device(options.device)
    read = partial(_read, waiting, device, memory_budget(options))
    settle = partial(_settled, {})
    files = read()
    while files:
        for file in files:
            if file.source is not None:
                with file.quietly():
                    file.prepared = prepare(file.source, psfs, file.options, settle)
        batches = _batches(files)
        following = overlapped(partial(_restore, batches), read)[1] if batches else None
        for file in files:
            _finish(file)
            yield file.path, file.options.output, file.error
        files.clear()
        files = read() if following is None else following


def _settled(known: dict[Any, Choice | None], method: Any, has_psf: bool, request: Request) -> Choice | None:
    """`settled_choice`, which may load a checkpoint, once for each kind of file."""
    if (kind := (request.measurement, request.linear)) not in known:
        known[kind] = settled_choice(method, has_psf, request)
    return known[kind]


def _read(waiting: deque[_File], device: Any, budget: int) -> list[_File]:
    """The next few files, with their pixels in memory unless they are large."""
    files: list[_File] = []
    batches, room = 0.0, _READ_SHARE * budget
    while waiting and batches < _BATCHES_READ - 1e-9 and room > 0:
        files.append(file := waiting.popleft())
        with file.quietly():
            file.source = source = held(open_source(file.path, file.options), file.options, budget)
            suited = min(_MOST_FILES, batch_length(math.prod(source.shape), device))
            file.batch_size = file.options.batch_size or suited
            batches += 1 / file.batch_size if file.batch_size > 1 else _BATCHES_READ
            room -= source.pixels.nbytes
    return files


def _batches(files: Sequence[_File]) -> list[list[_File]]:
    kinds: dict[Hashable, list[_File]] = defaultdict(list)
    for file in files:
        if file.prepared is not None and (kind := kind_of(file.prepared)) is not None:
            kinds[kind].append(file)
    batches = []
    for alike in kinds.values():
        size = alike[0].batch_size
        batches += [alike[start : start + size] for start in range(0, len(alike), size)]
    return [batch for batch in batches if len(batch) > 1]


def _restore(batches: Sequence[list[_File]]) -> None:
    for batch in batches:
        shares = restore_together([file.prepared for file in batch if file.prepared])
        for file, share in zip(batch, shares, strict=True):
            file.share = share


def _finish(file: _File) -> None:
    """Say what was held for a file, and write its share of a batch or restore it alone."""
    note(f"{file.path}:")
    release(file.messages)
    if (prepared := file.prepared) is None:
        return
    with file.guarded():
        if file.share is None:
            finish(prepared)
        else:
            release(file.share.messages)
            deliver(
                prepared,
                Planned(prepared.job, file.share.findings, [], [file.share.method]),
                file.share.result,
            )
