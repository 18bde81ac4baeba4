"""Run tasks here, or on a Dask cluster, which does all the scheduling and the recovery from lost workers."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import torch

from .._utils.devices import pick_device
from .._utils.errors import current_spelling, option_name, spelling
from .._utils.messages import Note, emit, recorded_notes
from ..io.errors import require

T = TypeVar("T")

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 15
# A tile is tried again, since a read from a network's disk can fail once.
_RETRIES = 2
# A local worker has one thread, and keeps a tile's freed memory for the next. Otherwise glibc hands it back
# to the system, and faulting it in again takes about a sixth of the time.
_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), 1),
    "MALLOC_ARENA_MAX": 1,
    "MALLOC_TRIM_THRESHOLD_": 2**30,
    "MALLOC_MMAP_THRESHOLD_": 2**25,
}
_LOCAL_SETTINGS = {
    "distributed.nanny.pre-spawn-environ": _ENVIRONMENT,
    # These serve the dashboard, which is off, and would wake every process a hundred times a second.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


@contextmanager
def cluster(scheduler: str | None = None, workers: int | None = None) -> Iterator[Any]:
    """A Dask client: of the cluster at `scheduler`, or of `workers` new one-thread processes on loopback."""
    distributed = require("distributed", "dask")
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(require("dask", "dask").config.set(_LOCAL_SETTINGS))
            scheduler = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host=_LOOPBACK,
                    # Without an address of its own, the scheduler's status page would take a fixed port.
                    scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                    dashboard_address=None,
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(f"no Dask scheduler answers at {scheduler}") from error
        yield stack.enter_context(client)


class _Opaque:
    """Keeps Dask from looking into a value for collections and futures."""

    def __init__(self, value: Any) -> None:
        self.value = value


def worker_device(device: Any, name: Any) -> torch.device | None:
    """The device that a worker picks for itself. Local workers are numbered, and take the cards in turn."""
    if device is None:
        return None
    picked = pick_device(device)
    if picked.type == "cuda" and picked.index is None and str(name).isdecimal():
        return torch.device("cuda", int(name) % torch.cuda.device_count())
    return picked


def _on_worker(function: Callable[..., T], shared: Any, task: _Opaque, flags: bool) -> tuple[T, list[Note]]:
    data, *others = shared
    with torch.no_grad(), spelling(flags=flags), recorded_notes(quiet=True) as notes:
        name = require("distributed", "dask").get_worker().name
        return function(replace(data, device=worker_device(data.device, name)), *others, *task.value), notes


def _unwrap(opaque: _Opaque) -> Any:
    return opaque.value


def each(
    function: Callable[..., T], data: Any, tasks: Sequence[tuple[Any, ...]], client: Any, *shared: Any
) -> Iterator[T]:
    """`function(data, *shared, *task)` for every task, in order. A worker picks `data.device` for itself."""
    if client is None:
        yield from (function(data, *shared, *task) for task in tasks)
        return
    distributed, flags = require("distributed", "dask"), current_spelling().flags
    # A task and not scattered data, so that the scheduler can make it again when a worker is lost.
    common = client.submit(_unwrap, _Opaque((data, *shared)), pure=False)
    futures = [
        client.submit(_on_worker, function, common, _Opaque(task), flags, pure=False, retries=_RETRIES)
        for task in tasks
    ]
    try:
        for future in futures:
            result, notes = future.result()
            emit(notes)
            yield result
    except distributed.KilledWorker as error:
        raise MemoryError(
            f"workers keep dying on one tile, most likely of memory; lower {option_name('max_memory')}"
        ) from error
    except distributed.client.FutureCancelledError as error:
        raise ConnectionError("the Dask scheduler was lost; run the job again to resume it") from error
    finally:
        if client.status == "running":
            client.cancel(futures)
