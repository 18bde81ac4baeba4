"""What is to be done with each sample, or was."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from .._utils.tracing import readable
from ..core.method import Method
from .choice import Choice
from .observation import Floor

# Each solver with its samples, in a row for each image.
Groups = list[tuple[Any, np.ndarray]]


@dataclass(frozen=True)
class Plan:
    """Each sample's solver, count, noise level and strength. It is the same however much memory there is.

    Attributes:
        choices: The solvers, each with the name that `method` knows it by and the reason for it.
        assignment: For each sample, the index of its own among the `choices`.
        counts: Each sample's steps. Before the run, 0 leaves that to its solver.
        sigma: Each sample's noise level, stated or the rule's. It is NaN, or `None` for all, where the solver
            measures it.
        strength: The fraction of its solver's change that each sample gets. At 0 it comes back as it was.
        gains: The dB that the noise rule expects each sample to gain; `None` if it was not asked.
        target: The widths of the target PSF in pixels of the data, if there is one.
        floor: The level under the background that the result does not go below, if there is one.

    Shape:
        `assignment`, `counts`, `sigma`, `strength` and `gains` are shaped like the batch axes.

    Examples:
        >>> import torch, torchdeblur as td
        >>> plan = td.restore(torch.rand(2, 16, 16), "disk:2", method="aalr", iterations=3, sigma=0.1).plan
        >>> plan.method, plan.counts.tolist(), plan.sigma.tolist()
        ('aalr', [3, 3], [0.1, 0.1])
    """

    choices: tuple[Choice, ...]
    assignment: np.ndarray
    counts: np.ndarray
    strength: np.ndarray
    sigma: Tensor | None = None
    target: tuple[float, ...] | None = None
    gains: np.ndarray | None = None
    floor: Floor | None = None

    @property
    def method(self) -> str:
        """The names of the methods that some sample has, between commas."""
        used = dict.fromkeys(self.assignment.ravel().tolist() or [0])
        return ", ".join(dict.fromkeys(self.choices[index].method for index in used))

    def stops_itself(self) -> np.ndarray:
        """For each sample, whether its solver is regularised by a count that it would choose for itself."""
        return np.array([_stops_itself(one.solver) for one in self.choices])[self.assignment.ravel()]

    def solver(self, index: int, **settings: Any) -> Any:
        """One of the choices' solvers. If the noise rule has been asked, it does not ask again."""
        solver = self.choices[index].solver
        if self.gains is not None and not solver.estimates_psf:
            settings["uses_rule"] = False
        return variant(solver, **settings) if settings else solver

    def groups(self, channels: int) -> Groups:
        """Each solver, set to its count, with its samples: a row for each image, of those that it ties."""
        counts = np.where(self.stops_itself(), self.counts.ravel(), 0)
        # Where the input is handed back, with any channels that are tied to it, one step is enough to fill
        # its holes.
        ties = np.array([one.solver.channel_count((1, channels)) > 1 for one in self.choices])[
            self.assignment.ravel()
        ]
        wanted = self.strength.ravel() > 0
        counts = np.where(wanted | (ties & wanted.reshape(-1, channels).any(1).repeat(channels)), counts, 1)
        # A solver is told the noise of all samples in a call, or of none.
        told = np.ones_like(wanted)
        if self.sigma is not None and self.sigma.numel() and readable(self.sigma):
            told = self.sigma.reshape(len(told), -1).isfinite().all(1).cpu().numpy()
        keys, found = np.stack([self.assignment.ravel(), counts, told], 1), []
        for key in np.unique(keys, axis=0).tolist():
            index, count, _ = key
            solver = self.solver(index, **{"iterations": count} if count else {})
            samples = np.flatnonzero((keys == key).all(1))
            found.append((solver, samples.reshape(-1, solver.channel_count((1, channels)))))
        return found

    def with_counts(self, counts: Tensor) -> "Plan":
        """The plan with the counts that its run took."""
        return replace(self, counts=counts.numpy()) if readable(counts) else self

    def of_file(self, index: int) -> "Plan":
        """The plan for one of several files that were joined."""
        fields = {
            name: getattr(self, name) for name in ("assignment", "counts", "strength", "sigma", "gains")
        }
        own = {name: values[index, ...] for name, values in fields.items() if values is not None}
        if self.floor is not None:
            levels, cell, noise, told = self.floor
            samples = np.arange(self.counts.size).reshape(len(self.counts), -1)[index]
            own["floor"] = Floor(levels[samples], cell, noise[samples], told[samples])
        return replace(self, **own)


def variant(solver: Any, **settings: Any) -> Any:
    """A copy with other settings in every method that has them. It shares all else, such as any denoiser."""
    solver = copy.copy(solver)
    vars(solver).update(
        {name: copy.copy(part) for name, part in vars(solver).items() if isinstance(part, dict)}
    )
    for name, part in solver.named_children():
        if isinstance(part, Method):
            setattr(solver, name, variant(part, **settings))
    for name in settings.keys() & vars(solver).keys():
        setattr(solver, name, settings[name])
    return solver


def _stops_itself(solver: Any) -> bool:
    return solver.iterations == "auto" and getattr(solver, "restores_light", False)
