"""Conjugate gradients, batched and differentiable."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import TINY, total

Map = Callable[[Tensor], Tensor]


class Search(NamedTuple):
    """The state of preconditioned conjugate gradients on Ax = b."""

    image: Tensor
    residual: Tensor
    direction: Tensor
    energy: Tensor


def begin(start: Tensor, residual: Tensor) -> Search:
    """The state before the first step, given b − A · start."""
    return Search(start, residual, torch.zeros_like(residual), torch.ones_like(total(residual)))


def advance(matrix: Map, precondition: Map, search: Search) -> Search:
    """One step. A sample that has converged stays where it is."""
    steepest = precondition(search.residual)
    energy = total(search.residual * steepest)
    direction = steepest + energy / (search.energy + TINY) * search.direction
    mapped = matrix(direction)
    length = energy / (total(direction * mapped).abs() + TINY)
    return Search(search.image + length * direction, search.residual - length * mapped, direction, energy)


def conjugate_gradients(
    matrix: Map, target: Tensor, start: Tensor | None, steps: int, precondition: Map
) -> Tensor:
    """A fixed number of steps towards the solution of `matrix(x) = target`, from `start` or from zeros."""
    search = (
        begin(torch.zeros_like(target), target) if start is None else begin(start, target - matrix(start))
    )
    for _ in range(steps):
        search = advance(matrix, precondition, search)
    return search.image


def projected_gradients(matrix: Map, target: Tensor, start: Tensor, steps: int, project: Map) -> Tensor:
    """FISTA on ½ xᵀAx − bᵀx over the convex set that `project` maps onto, for an A of norm at most 1."""
    ahead = found = start
    for index in range(steps):
        following = project(ahead - matrix(ahead) + target)
        ahead, found = found.lerp(following, 1 + index / (index + 3)), following
    return found
