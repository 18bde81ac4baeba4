"""Replayed steps. A recording of torch's operations stands in for a CUDA graph, and as that does, it repeats
them on the same memory without running any Python between them."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdeblur as td
from tests.contract.rows import rows
from tests.scenes import G, close, observed
from torchdeblur.core import replay


class Recording(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.launches = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten._local_scalar_dense.default:
            raise RuntimeError("operation not permitted when stream is capturing")
        result = func(*args, **kwargs or {})
        if not func.is_view:
            self.calls.append((func, args, kwargs or {}, result))
        return result

    def launch(self):
        self.launches += 1
        for func, args, kwargs, result in self.calls:
            for old, new in zip(tree_leaves(result), tree_leaves(func(*args, **kwargs)), strict=True):
                old.copy_(new)


@pytest.fixture
def graphs(monkeypatch):
    made = []

    def capture(work, device):
        work()
        with Recording() as graph:
            result = work()
        made.append(graph)
        return graph.launch, result

    monkeypatch.setattr(replay, "capture", capture)
    monkeypatch.setattr(replay, "has_graphs", lambda device: True)
    with torch.no_grad():
        yield made


def calls(count):
    return [(observed(24, seed=n)[1] * (n + 1), td.psf.gaussian(1 + n / 10, 9)) for n in range(count)]


@rows()
def test_a_replay_gives_each_call_its_own_result(row, graphs):
    solver = row.make(3)
    expected = [solver(*call) for call in calls(6)]
    with replay.replaying():
        found = [solver(*call) for call in calls(6)]
    close(torch.stack(found), torch.stack(expected), 1e-4)
    assert [graph.launches for graph in graphs] == [3]


def test_other_weights_are_copied_in_and_other_settings_or_shapes_are_not_replayed(graphs):
    first, second = (td.TotalVariation(3, learnable=True) for _ in range(2))
    for weight in second.parameters():
        weight += 1
    y, before = observed(24)[1], [weight.clone() for weight in first.parameters()]
    others = [(second, y), (td.TotalVariation(3, weight=9.0), y), (td.TotalVariation(4), y), (first, y[1:])]
    expected = [solver(image, G) for solver, image in others]
    with replay.replaying():
        for _ in range(4):
            first(y, G)
        for (solver, image), wanted in zip(others, expected, strict=True):
            close(solver(image, G), wanted, 1e-5)
    assert graphs[0].launches == 2 and all(map(torch.equal, before, first.parameters()))


def test_a_step_that_reads_a_value_goes_on_without_a_graph(graphs):
    solver = td.PlugAndPlay(denoiser=lambda x, sigma: x.clamp_max(float(x.mean())), iterations=2)
    with replay.replaying():
        found = [solver(*call) for call in calls(6)]
    assert not graphs and torch.equal(found[-1], solver(*calls(6)[-1]))


def test_a_folder_of_like_files_is_replayed(graphs, tmp_path):
    (folder := tmp_path / "in").mkdir()
    for number, (y, _) in enumerate(calls(6)):
        td.io.write(folder / f"{number}.tif", y)
    settings = {"method": "aalr", "iterations": 3, "inspect": False}
    done = td.restore_files(folder, G, output=tmp_path / "out", batch_size=1, **settings).done
    assert [graph.launches for graph in graphs] == [3]
    np.testing.assert_allclose(
        td.io.read(done[5]).data, td.deblur(folder / "5.tif", G, **settings), atol=1e-4
    )
