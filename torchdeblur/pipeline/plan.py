"""What is to be done with each sample, or was."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from .._utils.tracing import readable
from .choice import Choice

# Each solver with its samples, in a row for each image.
Groups = list[tuple[Any, np.ndarray]]


@dataclass(frozen=True)
class Plan:
    """Each sample's solver, count and noise level. It is the same however much memory there is.

    Attributes:
        choices: The solvers, each with the name that `method` knows it by and the reason for it.
        assignment: For each sample, the index of its own among the `choices`.
        counts: Each sample's steps. Before the run, 0 leaves that to its solver.
        sigma: Each sample's noise level, stated or fitted. It is NaN, or `None` for all, where the solver
            measures it.
        target: The widths of the target PSF in pixels of the data, if there is one.

    Shape:
        `assignment`, `counts` and `sigma` are shaped like the batch axes.

    Examples:
        >>> import torch, torchdeblur as td
        >>> plan = td.restore(torch.rand(2, 16, 16), "disk:2", method="aalr", iterations=3, sigma=0.1).plan
        >>> plan.method, plan.counts.tolist(), plan.sigma.tolist()
        ('aalr', [3, 3], [0.1, 0.1])
    """

    choices: tuple[Choice, ...]
    assignment: np.ndarray
    counts: np.ndarray
    sigma: Tensor | None = None
    target: tuple[float, ...] | None = None

    @property
    def method(self) -> str:
        """The names of the methods that some sample has, between commas."""
        used = dict.fromkeys(self.assignment.ravel().tolist() or [0])
        return ", ".join(dict.fromkeys(self.choices[index].method for index in used))

    def stops_itself(self) -> np.ndarray:
        """For each sample, whether its solver is regularised by a count that it would choose for itself."""
        return np.array([_stops_itself(one.solver) for one in self.choices])[self.assignment.ravel()]

    def groups(self, channels: int) -> Groups:
        """Each solver, set to its count, with its samples: a row for each image, of those that it ties."""
        counts = np.where(self.stops_itself(), self.counts.ravel(), 0)
        keys, found = np.stack([self.assignment.ravel(), counts], 1), []
        for index, count in np.unique(keys, axis=0).tolist():
            solver = self.choices[index].solver
            samples = np.flatnonzero((keys == (index, count)).all(1)).reshape(
                -1, solver.channel_count((1, channels))
            )
            found.append((variant(solver, iterations=count) if count else solver, samples))
        return found

    def with_counts(self, counts: Tensor) -> "Plan":
        """The plan with the counts that its run took."""
        return replace(self, counts=counts.numpy()) if readable(counts) else self

    def of_file(self, index: int) -> "Plan":
        """The plan for one of several files that were joined."""
        sigma = None if self.sigma is None else self.sigma[index]
        return replace(
            self, assignment=self.assignment[index, ...], counts=self.counts[index, ...], sigma=sigma
        )


def variant(solver: Any, **settings: Any) -> Any:
    """A copy that shares the solver's parameters, with other settings in every part that has them."""
    solver = copy.deepcopy(solver, {id(parameter): parameter for parameter in solver.parameters()})
    for module in solver.modules():
        for name in settings.keys() & vars(module).keys():
            setattr(module, name, settings[name])
    return solver


def _stops_itself(solver: Any) -> bool:
    inner = getattr(solver, "solver", solver)
    return solver.iterations == "auto" and not solver.estimates_psf and hasattr(inner, "cap")
