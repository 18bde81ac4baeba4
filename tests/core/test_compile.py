"""`solver.compile()`. The backend here counts graphs and runs them as they are, so it needs no compiler."""

import copy

import pytest
import torch

import torchdeblur as td
from tests.scenes import G, close, observed


@pytest.fixture
def graphs():
    torch.compiler.reset()
    yield []
    torch.compiler.reset()


def compiled(solver, graphs):
    solver = copy.deepcopy(solver)
    solver.compile(backend=lambda graph, _: graphs.append(graph) or graph.forward, fullgraph=True)
    return solver


@pytest.mark.parametrize("make", [td.AALR, td.BOA, td.TotalVariation])
@torch.no_grad()
def test_one_graph_serves_every_count(make, graphs):
    y = observed(24)[1]
    solver = compiled(make(6), graphs)
    for solver.iterations in (6, 15):
        close(solver(y, G), make(solver.iterations)(y, G), 1e-4)
    assert len(graphs) == 1


def test_a_compiled_layer_trains_a_constant_for_each_step(graphs):
    y, layer = observed(24)[1], td.Deconvolution(td.AALR(7, exponent=1.5, learnable=True), G)
    gradients = [
        torch.autograd.grad(one(y).square().sum(), one.solver.exponent.change)[0]
        for one in (layer, compiled(layer, graphs))
    ]
    close(*gradients, 1e-3)
    assert len(graphs) == 1


@torch.no_grad()
def test_a_compiled_solver_stops_each_sample_for_itself(graphs):
    y = torch.stack([observed(32, sigma=sigma)[1] for sigma in (0.01, 0.04)])
    expected, found = (one.solve(y, G) for one in (td.AALR(), compiled(td.AALR(), graphs)))
    assert found.iterations.tolist() == expected.iterations.tolist()
    close(found.image, expected.image, 1e-4)
    assert len(graphs) == 1
