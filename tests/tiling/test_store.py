"""A store holds one run's tiles, and only those that are still right."""

import threading

import numpy as np
import pytest
import torch

import torchdeblur as td
from tests.scenes import G

pytest.importorskip("zarr")
Y = torch.rand(96, 96, generator=torch.Generator().manual_seed(0))


def reused(solver, store):
    seen = []
    result = np.asarray(td.tiled(solver, Y, G, 48, out=store, callback=seen.append))
    assert np.isfinite(result).all()
    return seen[-1].reused


def test_a_second_run_is_refused_while_the_first_holds_the_store(tmp_path):
    errors = []

    def second():
        with pytest.raises(OSError, match="another run is writing") as caught:
            td.tiled(td.AALR(2), Y + 100, G, 48, out=tmp_path / "t.zarr")
        errors.append(caught)

    def interrupt(_):
        thread = threading.Thread(target=second)
        thread.start()
        thread.join()

    first = td.tiled(td.AALR(2), Y, G, 48, out=tmp_path / "t.zarr", callback=interrupt)
    assert len(errors) == 4 and np.asarray(first).max() < 10
    assert [path.name for path in tmp_path.iterdir()] == ["t.zarr"]


@pytest.mark.parametrize(
    "damage", [lambda chunk: chunk.unlink(), lambda chunk: chunk.write_bytes(chunk.read_bytes()[:99])]
)
def test_a_lost_or_cut_tile_is_redone(damage, tmp_path):
    assert reused(td.AALR(2), tmp_path / "t.zarr") == 0
    damage(next(path for path in (tmp_path / "t.zarr" / "c").rglob("*") if path.is_file()))
    assert reused(td.AALR(2), tmp_path / "t.zarr") == 3


def test_a_changed_setting_of_an_inner_module_redoes_every_tile(tmp_path):
    solvers = (td.PlugAndPlay(td.priors.LocalLaplaceDenoiser(window=side), 1) for side in (5, 5, 7))
    assert [reused(solver, tmp_path / "t.zarr") for solver in solvers] == [0, 4, 0]
