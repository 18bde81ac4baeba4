"""Blind Richardson-Lucy: an approximate PSF, refined together with the image."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.batch import ramp, total
from ..._utils.checks import flag, one_of
from ..._utils.errors import InputError, InputTypeError
from ..._utils.tracing import readable
from ...core.batch import Batch, Layout, restore_layout
from ...core.calibration import measure
from ...core.call import Call, Run, Setup
from ...core.capabilities import Capabilities
from ...core.inputs import require_pixels
from ...core.problem import build_problem
from ...core.reading import read_call
from ...core.result import Result
from ...core.solver import empty_result
from ...core.stopping import Stop
from ...core.trust import judge_found, warn_declined
from ...core.unrolled import Iterations, Unrolled
from ...operators import Blur
from ...operators.canvas import Boundary
from ...psf.forms import Plain
from ...psf.kernels import normalised
from ...solvers.poisson import Likelihood, PoissonSolver
from ...solvers.richardson_lucy import RichardsonLucy
from .points import Points
from .refinement import Refinement, above_noise, fixed_modes, pooled, psf_change, without
from .width import Periodogram, fitted_width

# One step changes no entry of the PSF by more than this fraction.
_MOST_CHANGE = 0.5
# The steps that refine the PSF. Before them the image is too soft, and after them it breaks up in noise.
_REFINING = range(3, 45)
# Over these ranges of `Problem.spikiness` the scene is allowed to hold points, and is taken to be nothing
# else. Photographs lie below the first, cells and crowded or faint stars between the two.
_SOME_POINTS = (0.2, 0.5)
_ONLY_POINTS = (0.85, 0.9)


class State(NamedTuple):
    """The PSF with its operator, and the state of the image's solver."""

    psf: Tensor
    blur: Any
    inner: Any


class BlindRichardsonLucy(Unrolled[Refinement, State]):
    """Refine an approximate PSF p together with the image, in 1, 2 or 3 dimensions.

    Each step is one of `solver` on the image, and then the same correction with the roles swapped:

        p ← p · Xᵀ(y / Xp) / Xᵀ1,    where X convolves with the image

    after Fish, Brinicombe, Pike and Walker (1995). Left alone, that slides towards no blur. So the guess is
    first stretched, by up to a factor of two, to fit the image's power spectrum. The steps then change
    its shape but not its width or place, with each source in X drawn together into a point. Only
    stars or beads can show a PSF's shape: on other scenes it is kept, and the width is rough, since an
    object's own softness counts as blur.

    The last batch axis holds the channels, which share a PSF unless the guess has one for each.

    Args:
        iterations: A number of steps, or `"auto"` to stop each image by `solver`'s rule, and to apply
            only as much of the change as `td.noise.NoiseRule` trusts.
        solver: The image step: a `td.RichardsonLucy`, `td.AALR`, `td.MAPE` or `td.AAMAPE`, of which only
            the step and the stopping rule are used. By default Richardson-Lucy with momentum.
        parametric: Fit only the width of the model that is given as the guess, and keep its shape.
        spatial_dims: How many last axes are space; read from the PSF by default.
        boundary: `"open"`: the scene goes on outside the frame. `"periodic"`: it wraps round.
        learnable: Make parameters of the PSF step's length and of the default solver's constants.
        recompute: Recompute the steps in the backward pass instead of storing them.

    Shape:
        `y` and the result are `(..., *space)`. The refined PSF has the guess's size, so leave it room to
        grow; an entry that is zero after the stretch stays zero. For a batch `(B, C, *space)` it is
        `(B, 1, *kernel)`.

    References:
        - [Fish et al. (1995)](https://doi.org/10.1364/JOSAA.12.000058)

    Examples:
        >>> import torch, torchdeblur as td
        >>> stars = 1000 * td.simulate.gauss_bernoulli((128, 128), 0.003, seed=0).abs()
        >>> y = td.simulate.blur(stars + 1, td.psf.gaussian(2.0, 17))
        >>> result = td.BlindRichardsonLucy(20).solve(y, td.psf.gaussian(1.4, 17))
        >>> abs(float(result.history["width"][-1]) - 2.0) < 0.2
        True
    """

    capabilities = Capabilities(estimates_psf=True, ties_channels=True)

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        solver: PoissonSolver[Any] | None = None,
        parametric: bool = False,
        spatial_dims: int | None = None,
        boundary: Boundary = "open",
        learnable: bool = False,
        recompute: bool = False,
    ) -> None:
        super().__init__(iterations, boundary=boundary, learnable=learnable, recompute=recompute)
        self.parametric = flag("parametric", parametric)
        self.spatial_dims = one_of("spatial_dims", spatial_dims, (None, 1, 2, 3))
        if solver is None:
            solver = RichardsonLucy(
                iterations, acceleration="momentum", boundary=boundary, learnable=learnable
            )
        elif not isinstance(solver, PoissonSolver):
            raise InputTypeError(
                f"solver must be a RichardsonLucy, AALR, MAPE or AAMAPE module, got {solver!r}"
            )
        self.solver = solver
        if not parametric:
            self.length = self.constant(1.0)

    def init(self, problem: Refinement) -> State:
        return State(problem.psf, problem.problem.blur, self.solver.initial_state(problem.problem))

    def step(self, problem: Refinement, state: State, index: int) -> State:
        current = problem.problem._replace(blur=state.blur)
        inner = self.solver.step(current, state.inner, index)
        if self.parametric or index not in _REFINING:
            return state._replace(inner=inner)
        change = psf_change(problem, current, self.solver.estimate(current, inner), inner.likelihood)
        change = without(problem.fixed, change, state.psf)
        change = self.length(change) * problem.trust * above_noise(change, state.psf) * change
        psf = normalised(state.psf * (1 + change.clamp(-_MOST_CHANGE, _MOST_CHANGE)))
        blur = Blur.of(psf, current.canvas.shape)
        return State(psf, blur, inner._replace(likelihood=Likelihood.of(current._replace(blur=blur))))

    def estimate(self, problem: Refinement, state: State) -> Tensor:
        current = problem.problem._replace(blur=state.blur)
        return current.canvas.crop(self.solver.estimate(current, state.inner)) * problem.scale

    def record(self, problem: Refinement, state: State) -> dict[str, Tensor]:
        current = problem.problem._replace(blur=state.blur)
        return {**self.solver.record(current, state.inner), "width": _width(state.psf)}

    # As in `Solver`, the PSF has no default: it is the first guess.
    def forward(  # type: ignore[override]
        self, y: Tensor, psf: Any, *, sigma: Any = None, mask: Any = None, background: Any = None, **more: Any
    ) -> Tensor:
        """The restored image; see `Solver.forward`, of which only `calibration` is not taken."""
        return super().forward(y, psf, sigma=sigma, mask=mask, background=background, **more)

    def solve(  # type: ignore[override]
        self,
        y: Tensor,
        psf: Any,
        *,
        sigma: Any = None,
        mask: Any = None,
        background: Any = None,
        callback: Any = None,
        **more: Any,
    ) -> Result:
        """`forward`, with the refined PSF and the history of its `"width"`, as a Gaussian's σ in pixels."""
        return super().solve(y, psf, sigma=sigma, mask=mask, background=background, callback=callback, **more)

    def prepare(self, call: Call) -> Setup | Result:
        """The problem under the stretched guess, and its counts."""
        batch, layout = read_call(call, self.spatial_dims)
        if not isinstance(batch.form, Plain):
            kind = type(batch.form).__name__
            raise InputError(
                f"BlindRichardsonLucy refines one PSF for the whole frame, got a psf that is a {kind}"
            )
        if not len(batch.observed):
            return empty_result(batch, layout)
        problem, stop = self._build_problem(batch, layout)
        counts, reason = (self.steps, self.steps_reason) if stop is None else (stop.counts, stop.reason)
        return Setup(call, layout.axes, counts, reason, problem, layout._replace(psf=batch.form.psfs))

    def finish(self, setup: Setup, run: Run) -> Result:
        """The last estimate, and the refined PSF of each image or channel."""
        axes, group, guess = setup.axes, setup.problem.group, setup.context.psf
        found = run.state.psf[::group]
        shape = guess.shape if len(axes) < 2 else (*axes[:-1], axes[-1] // group, *found.shape[1:])
        result = run.result(self._image(setup, run.state), found.reshape(shape))
        return (
            self._judged(setup, run.state, result) if self.uses_rule and self.iterations == "auto" else result
        )

    def _judged(self, setup: Setup, state: State, result: Result) -> Result:
        """The result with as much of its change as the noise rule trusts: a soft scene widens the PSF."""
        refinement: Refinement = setup.problem
        data, layout = refinement.problem, setup.context
        signal, mask = data.canvas.crop(data.observed) * refinement.scale, data.canvas.crop(data.mask)
        advice = judge_found(signal, mask, state.psf, "refined", refinement.group)
        warn_declined(declined := advice.strength[:: refinement.group] == 0)
        kept = (1 - advice.strength).reshape(refinement.scale.shape) * mask
        image = restore_layout(self.estimate(refinement, state).lerp(signal, kept), layout)
        reason = "unchanged" if readable(declined) and declined.any() else result.reason
        return replace(result, image=image, reason=reason, expected_gain=advice.gain.reshape(layout.axes))

    def _image(self, setup: Setup, state: State) -> Tensor:
        return restore_layout(self.estimate(setup.problem, state), setup.context)

    def _build_problem(self, batch: Batch, layout: Layout) -> tuple[Refinement, Stop | None]:
        """The problem under the stretched guess, and the counts if they are not just `steps`."""
        require_pixels(batch.mask)
        guesses = batch.form.batch_shape
        group = self.channel_count(layout.axes) if not guesses or guesses[-1] == 1 else 1
        calibration = measure(batch, self.steps)
        relative_scale = calibration.scale / pooled(calibration.scale, group)

        first = build_problem(batch, calibration, self.boundary)
        smoothed = first.blur.forward(first.filled())
        spikiness = pooled(relative_scale * first.spikiness(smoothed), group)

        signal, trust = first.canvas.crop(first.observed) * relative_scale, ramp(spikiness, *_ONLY_POINTS)
        kinds = (kind[::group].reshape(-1, 1) for kind in (ramp(spikiness, *_SOME_POINTS), trust))
        periodogram = Periodogram.of(signal, first.canvas.crop(first.weight), group, *kinds)
        guess = batch.psf.expand(len(signal), *batch.psf.shape[1:])[::group]
        psf = fitted_width(periodogram, guess).repeat_interleave(group, 0)
        batch, blur = batch._replace(psf=psf), Blur.of(psf, first.canvas.shape)
        second = first._replace(blur=blur)
        points = Points.of(second, blur.transfer)
        problem = Refinement(second, psf, fixed_modes(psf), calibration.scale, group, points, trust)
        if self.iterations != "auto":
            return problem, None
        stop = self.solver.stop(batch, calibration)
        return problem, stop._replace(
            counts=stop.counts.reshape(-1, group).median(1).values.repeat_interleave(group)
        )


def _width(psf: Tensor) -> Tensor:
    """The σ of the Gaussian with the same Σp², which unlike a second moment is not ruled by the tails."""
    return total(psf.square()) ** (-1 / (psf.ndim - 1)) / (2 * torch.pi**0.5)
