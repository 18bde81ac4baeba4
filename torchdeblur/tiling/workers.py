"""Run tasks here, or on a Dask cluster, which does all the scheduling and the recovery from lost workers."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import torch

from .._utils.devices import pick_device
from .._utils.messages import DeblurWarning, warn
from ..io.errors import require
from .job import Job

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


def _on_worker(function: Callable[..., T], job: Job, task: _Opaque) -> tuple[T, list[str]]:
    with torch.no_grad(), warnings.catch_warnings(record=True) as caught:
        name = require("distributed", "dask").get_worker().name
        result = function(replace(job, device=worker_device(job.device, name)), *task.value)
    return result, [str(warning.message) for warning in caught if warning.category is DeblurWarning]


def _unwrap(opaque: _Opaque) -> Any:
    return opaque.value


def each(function: Callable[..., T], job: Job, tasks: Sequence[tuple[Any, ...]], client: Any) -> Iterator[T]:
    """`function(job, *task)` for every task, in the order in which they finish."""
    if client is None:
        yield from (function(job, *task) for task in tasks)
        return
    distributed = require("distributed", "dask")
    # The job is a task and not scattered data, so that the scheduler can make it again when a worker is lost.
    shared = client.submit(_unwrap, _Opaque(job), pure=False)
    futures = [
        client.submit(_on_worker, function, shared, _Opaque(task), pure=False, retries=_RETRIES)
        for task in tasks
    ]
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            result, messages = future.result()
            for message in messages:
                warn(message)
            yield result
    except distributed.KilledWorker as error:
        raise MemoryError(
            "workers keep dying on one tile, most likely of memory; lower --max-memory"
        ) from error
    except distributed.client.FutureCancelledError as error:
        raise ConnectionError("the Dask scheduler was lost; run the job again to resume it") from error
    finally:
        if client.status == "running":
            client.cancel(futures)
