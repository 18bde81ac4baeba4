"""The fourth stage: run a plan as items of work, here or on a cluster, within the memory that there is."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from shutil import rmtree
from tempfile import TemporaryDirectory
from typing import Any, Self

import torch

from .._utils.devices import moved
from .._utils.errors import InputError, is_out_of_memory, option_name
from .._utils.messages import note
from .._utils.overlap import overlapped
from ..core.progress import report, within
from ..core.result import Result
from ..io.locks import locked
from ..io.memory import available_memory
from ..tiling.layout import Tiling
from ..tiling.store import Store
from ..tiling.workers import cluster, each
from .assembly import Assembly, Progress
from .budget import images_at_once, tile_limit, tiling_for
from .calibration import with_unit_weights
from .observation import Observation
from .options import RunOptions
from .plan import Groups, Plan, variant
from .windows import blocks
from .work import Item, read_item, restore_item, tile_items, whole_items

# After running out of memory, tiles are tried with half as much this many times.
_HALVINGS = 4
# A result that takes more than this fraction of the memory waits on disk.
_STORED_FRACTION = 1 / 16


class Executor(ExitStack):
    """Does the work of one restoration. A cluster, and a store of tiles, last until its block ends.

    Args:
        options: Where the work is done, and in how much memory.
        client: A Dask client that is connected already.
        out: An array to fill, or the path of a store to keep.
        callback: Called after each tile.
    """

    def __init__(
        self,
        options: RunOptions,
        client: Any = None,
        out: Any = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> None:
        super().__init__()
        self.options, self.client, self.out, self.on_tile = options, client, out, callback

    def __enter__(self) -> Self:
        if self.options.on_cluster:
            if self.options.scheduler and not self.options.output:
                raise InputError(f"with {option_name('scheduler')}, give an output that the workers can see")
            self.client = self.enter_context(cluster(self.options.scheduler, self.options.workers))
            count = len(self.client.nthreads())
            note(f"Cluster: {count} {'worker' if count == 1 else 'workers'}", "resources")
        return self

    def map(
        self, function: Callable[..., Any], observation: Observation, tasks: Sequence[Any], *shared: Any
    ) -> Iterator[Any]:
        """`function(observation, *shared, *task)` for each task, in order."""
        if self.client is not None:
            observation = replace(observation, device=self.options.device)
        return each(function, observation, tasks, self.client, *shared)

    def run(self, observation: Observation, plan: Plan) -> Result:
        """The plan's result."""
        observation = replace(observation, sigma=plan.sigma, strength=plan.strength.ravel(), floor=plan.floor)
        groups = plan.groups(observation.channels)
        whole = Tiling.of_one(observation.frame)
        if not groups:
            return self.run_tiles(observation, groups, whole)
        at_once = images_at_once(observation, groups, self.options)
        limit, halvings = tile_limit(observation, self.options), _HALVINGS
        while True:
            tiling = whole if at_once else tiling_for(observation, groups, self.options, limit)
            if at_once < max(len(rows) for _, rows in groups):
                self.out = self.out or self._store_path(observation)
            try:
                return self.run_tiles(observation, groups, tiling, at_once)
            except Exception as error:
                # The finished tiles in a store are kept for another run, which smaller ones could not use.
                can_shrink = at_once or (halvings and not self.out)
                if not (can_shrink and is_out_of_memory(error)) or groups[0][0].estimates_psf:
                    raise
            # Out here the error's frames are gone, and their tensors with them.
            if at_once:
                at_once //= 2
                how = f"{at_once} at a time" if at_once else "in tiles"
            else:
                limit, halvings, how = limit // 2, halvings - 1, "in smaller tiles"
            note(f"Out of memory, so the work goes on {how}", "resources")

    def run_tiles(self, observation: Observation, groups: Groups, tiling: Tiling, at_once: int = 0) -> Result:
        """Restore the groups in these tiles; or, with `at_once`, so many whole images at a time."""
        store, solvers = None, [solver for solver, _ in groups]
        if isinstance(self.out, str | os.PathLike):
            dtype = str(observation.dtype).removeprefix("torch.")
            tile = observation.psf.scene_shape(tiling.tile)
            store = Store(Path(self.out), observation.result_shape, tile, dtype)
        # A sample of many blocks is calibrated from those even when it is restored whole.
        one_block = len(blocks(observation.frame)) == 1 or not observation.is_readable
        if not groups or (at_once and not store and (one_block or solvers[0].estimates_psf)):
            items = whole_items(observation, groups, at_once)
        else:
            observation = with_unit_weights(observation, self.map)
            items = tile_items(observation, groups, tiling, self.map)
        if tiling.periodic and tiling.tile != tiling.frame:
            # The frame wraps round, but its tiles do not.
            solvers = [variant(solver, boundary="open") for solver in solvers]
        count = sum(item.samples.size for item in items)
        if items and not at_once:
            side, overlap = ("×".join(map(str, sides)) for sides in (tiling.tile, tiling.overlap))
            note(f"Tiles: {count} of {side}, overlapping by {overlap}", "resources")
        assembly = Assembly(observation, tiling, count, store.array() if store else self.out, self.on_tile)
        history = self.options.report is not None and len(items) == 1
        results = self._results(observation, items, solvers, store, history)
        for item, (result, reused) in zip(items, results, strict=True):
            assembly.add(item, result, reused)
        return assembly.result()

    def _results(
        self,
        observation: Observation,
        items: Sequence[Item],
        solvers: Sequence[Any],
        store: Store | None,
        history: bool,
    ) -> Iterator[tuple[Result, bool]]:
        """`restore_item` for each. Here, the next one's pixels are read from their file meanwhile."""
        if self.client is not None:
            for done, result in enumerate(
                self.map(restore_item, observation, [*zip(items)], solvers, store, history), 1
            ):
                report("tiles", done, len(items))
                yield result
            return
        data, on_host = None, replace(observation, device=None)
        for index, item in enumerate(items):
            work = partial(restore_item, observation, solvers, store, history, item, data)
            with within("tile", index, len(items)):
                if torch.is_tensor(observation.y) or index + 1 == len(items):
                    result = work()
                else:
                    result, data = overlapped(work, partial(read_item, on_host, solvers, items[index + 1]))
                    data["y"] = moved(data["y"], observation.device or "cpu")
            yield result

    def _store_path(self, observation: Observation) -> Path | None:
        """Where finished tiles wait: beside the output, so that a run can resume; or `None` for memory."""
        options = self.options
        if options.output is None:
            return Path(self.enter_context(TemporaryDirectory()), "tiles") if self.client else None
        path = options.output.with_name(f".{options.output.name}.tiles")
        size = math.prod(observation.result_shape) * observation.dtype.itemsize
        large = size > _STORED_FRACTION * (options.max_memory or available_memory())
        return self.enter_context(_until_written(path)) if self.client or large or path.exists() else None


@contextmanager
def _until_written(store: Path) -> Iterator[Path]:
    """A store of tiles that is removed once the block succeeds, and otherwise kept if it holds any."""
    with locked(store):
        try:
            yield store
        except BaseException:
            if any(store.glob("finished/*")):
                note(
                    f"The finished tiles are kept in {store}; run the same command again to resume",
                    "resources",
                )
            elif (store / "finished").is_dir():
                rmtree(store)
            raise
        rmtree(store)
