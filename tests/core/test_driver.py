"""The loop, on an algorithm whose every state is known: each sample counts down."""

import pytest
import torch

from torchdeblur.core import driver


class Countdown:
    """Its state is each sample's number and the steps that it took. A sample is finished at zero."""

    def __init__(self, recompute=False):
        self.recompute, self.compiling, self.sizes = recompute, None, []

    def initial_state(self, problem):
        return problem, torch.zeros_like(problem)

    def step(self, problem, state, index):
        self.sizes.append(len(problem))
        return state[0] - 1, state[1] + 1

    def finished(self, state):
        return state[0] <= 0


def test_a_sample_ends_at_its_count_or_when_it_has_finished_and_then_costs_nothing():
    algorithm, seen = Countdown(), []
    left, taken = driver.run(
        algorithm, torch.tensor([2.0, 9, 4, 9]), [7, 3, 7, 6], lambda _, state: seen.append(state[1].tolist())
    )
    assert (left.tolist(), taken.tolist()) == ([0, 6, 0, 3], [2, 3, 4, 6])
    assert algorithm.sizes == [4, 4, 3, 2, 1, 1]
    assert seen == [[min(step, last) for last in (2, 3, 4, 6)] for step in range(1, 7)]


@pytest.mark.parametrize("recompute", [False, True])
def test_a_sample_can_finish_within_a_segment_that_is_recomputed(recompute):
    start = torch.tensor([4.0, 99, 11], requires_grad=True)
    left = driver.run(Countdown(recompute), start, 60, keep=lambda state: state[0])
    assert left.tolist() == [0, 39, 0]
    assert torch.autograd.grad(left.sum(), start)[0].tolist() == [1, 1, 1]
