"""A solver that filters another's result."""

import copy
from dataclasses import replace
from typing import Any, Unpack

import torch

from .._utils.errors import InputTypeError
from ..core.batch import Batch
from ..core.calibration import Calibration
from ..core.solver import Options, Solver
from ..core.stopping import Stop
from ..core.unrolled import Iterations, S
from .richardson_lucy import RichardsonLucy

_LONGER = 4


class PostFilter(Solver[S]):
    """It takes the inner solver's options, and runs it past its own stop, since the filter removes noise."""

    def __init__(
        self, solver: Solver[Any] | None, iterations: Iterations | None, **options: Unpack[Options]
    ) -> None:
        solver = RichardsonLucy(acceleration="auto") if solver is None else solver
        if not isinstance(solver, Solver):
            raise InputTypeError(
                f"solver must be one of the solvers that take a PSF, got {type(solver).__name__}"
            )
        inherited: Any = {name: getattr(solver, name) for name in Options.__annotations__}
        super().__init__(solver.iterations if iterations is None else iterations, **inherited | options)
        if (solver.iterations, solver.boundary) != (self.iterations, self.boundary):
            solver = copy.copy(solver)  # It shares its parameters with the caller's.
            solver.iterations, solver.boundary = self.iterations, self.boundary
        self.solver, self.usual_iterations = solver, solver.usual_iterations
        self.capabilities = replace(
            solver.capabilities, reads_noise=True, ties_channels=False, family="filtered"
        )

    @property
    def longer(self) -> int:
        """How many times the inner solver's own count it runs."""
        return _LONGER

    def stop(self, batch: Batch, calibration: Calibration) -> Stop | None:
        with torch.no_grad():
            stop = self.solver.stop(batch, calibration)
        if stop is None or stop.scores is None:
            return stop
        # A sample that reached the cap has no best count to go past; more steps would fit the PSF's errors.
        counts = torch.where(
            stop.counts == getattr(self.solver, "cap", 0), stop.counts, stop.counts * self.longer
        )
        # The score belongs to the unfiltered solver, and stays at its last value from there on.
        steps = torch.arange(int(counts.max()), device=counts.device).clamp_max(len(stop.scores) - 1)
        return stop._replace(counts=counts, scores=stop.scores[steps], pilot=None)
