"""Blind Richardson-Lucy: an approximate PSF, refined together with the image."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import flag, full_precision, one_of
from ..core import driver
from ..core.entry import Batch, Layout, enter, handed_back, require_pixels
from ..core.problem import Problem, measure, pose
from ..core.result import Result
from ..core.unrolled import Iterations, Unrolled
from ..operators import Blur, Gradient
from ..operators.canvas import Boundary, fill
from ..operators.centred import crop_circular
from ..operators.fourier import from_spectrum, spectrum
from ..psf.grid import Grid
from ..samples import root, total
from ..solvers.poisson import Likelihood, PoissonSolver
from ..solvers.richardson_lucy import RichardsonLucy
from .kernels import normalised
from .points import Points, ramp
from .width import Periodogram, fitted_width

# One step changes no entry of the PSF by more than this share.
_MOST_CHANGE = 0.5
# Entries below this share of the peak have little say in where the PSF lies and how wide it is.
_TAIL = 1e-3
# The steps that refine the PSF. Before them the image is too soft, and after them it breaks up in noise.
_REFINING = range(3, 45)
# Over these ranges of `Problem.spikiness` the scene is allowed to hold points, and is taken to be nothing
# else. Photographs lie below the first, cells and crowded or faint stars between the two.
_SOME_POINTS = (0.2, 0.5)
_ONLY_POINTS = (0.85, 0.9)
# A source at the border counts if this share of its light was observed.
_SEEN = 0.95


class Refinement(NamedTuple):
    """A problem whose PSF is to be refined.

    Attributes:
        problem: The problem under the first PSF.
        psf: That PSF, one for each sample.
        held: The relative changes that would rescale, move or widen it, `(samples, modes, entries)`.
        scale: Each sample's scale, which gives a bright channel more say.
        group: How many samples in a row share a PSF.
        points: The sources.
        trust: How far the scene is one of points, from 0 to 1: the length of the PSF's steps.
    """

    problem: Problem
    psf: Tensor
    held: Tensor
    scale: Tensor
    group: int
    points: Points
    trust: Tensor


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
        iterations: A number of steps, or `"auto"` to stop each image by `solver`'s rule.
        solver: The image step: a `td.RichardsonLucy`, `td.AALR`, `td.MAPE` or `td.AAMAPE`, of which only
            the step and the stopping rule are used. By default Richardson-Lucy with momentum.
        parametric: Fit only the width of the model that is given as the guess, and keep its shape.
        spatial_dims: How many last axes are space; read from the PSF by default.
        boundary: `"open"`: the scene goes on outside the frame. `"periodic"`: it wraps round.
        learnable: Make parameters of the PSF step's length and of the default solver's constants.
        recompute: Recompute the steps in the backward pass instead of storing them.

    Examples:
        >>> import torch, torchdeblur as td
        >>> stars = 1000 * td.simulate.gauss_bernoulli((128, 128), 0.003, seed=0).abs()
        >>> y = td.simulate.blur(stars + 1, td.psf.gaussian(2.0, 17))
        >>> result = td.BlindRichardsonLucy(20).solve(y, td.psf.gaussian(1.4, 17))
        >>> abs(float(result.history["width"][-1]) - 2.0) < 0.2
        True
    """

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
            raise TypeError(f"solver must be a RichardsonLucy, AALR, MAPE or AAMAPE module, got {solver!r}")
        self.solver = solver
        if not parametric:
            self.length = self.constant(1.0)

    def init(self, problem: Refinement) -> State:
        return State(problem.psf, problem.problem.blur, self.solver.init(problem.problem))

    def step(self, problem: Refinement, state: State, index: int) -> State:
        current = problem.problem._replace(blur=state.blur)
        inner = self.solver.step(current, state.inner, index)
        if self.parametric or index not in _REFINING:
            return state._replace(inner=inner)
        change = _psf_change(problem, current, self.solver.estimate(current, inner), inner.likelihood)
        change = self.length(change) * problem.trust * _without(problem.held, change, state.psf)
        psf = normalised(state.psf * (1 + change.clamp(-_MOST_CHANGE, _MOST_CHANGE)))
        blur = Blur.of(psf, current.canvas.shape)
        return State(psf, blur, inner._replace(likelihood=Likelihood.of(current._replace(blur=blur))))

    def estimate(self, problem: Refinement, state: State) -> Tensor:
        current = problem.problem._replace(blur=state.blur)
        return current.canvas.crop(self.solver.estimate(current, state.inner)) * problem.scale

    def record(self, problem: Refinement, state: State) -> dict[str, Tensor]:
        current = problem.problem._replace(blur=state.blur)
        return {**self.solver.record(current, state.inner), "width": _width(state.psf)}

    def forward(
        self,
        y: Tensor,
        psf: Any,
        *,
        sigma: float | Tensor | None = None,
        mask: Tensor | None = None,
        background: float | Tensor | None = None,
    ) -> Tensor:
        """The restored image, shaped like `y` and in its units.

        Args:
            y: The blurred image.
            psf: The first guess. The refined PSF keeps its shape, so leave it room to grow; an entry that
                is zero after the stretch stays zero.
            sigma: The standard deviation of the noise in the units of `y`; estimated when left out.
            mask: True where a pixel is valid. NaN and infinite pixels are invalid without it.
            background: An offset or sky level that was added after the blur; it is not in the result.
        """
        with full_precision(y):
            batch, layout = self._enter(y, psf, sigma, mask, background)
            if not len(batch.observed):
                return handed_back(batch.observed, layout)
            problem, counts = self._pose(batch, layout)
            return handed_back(self.estimate(problem, driver.run(self, problem, counts)), layout)

    def solve(
        self,
        y: Tensor,
        psf: Any,
        *,
        sigma: float | Tensor | None = None,
        mask: Tensor | None = None,
        background: float | Tensor | None = None,
        callback: driver.Callback | None = None,
    ) -> Result:
        """`forward`, with the refined PSF and the history of its `"width"`, as a Gaussian's σ in pixels.

        `.psf` is shaped like the guess for one image, and `(B, 1, *kernel)` for a batch `(B, C, *space)`.
        """
        with full_precision(y):
            batch, layout = self._enter(y, psf, sigma, mask, background)
            axes = layout.axes
            if not len(batch.observed):
                return Result(
                    handed_back(batch.observed, layout), layout.psf, torch.zeros(axes, device=y.device).long()
                )
            problem, counts = self._pose(batch, layout)

            def present(state: State) -> Tensor:
                return handed_back(self.estimate(problem, state), layout)

            state, history = driver.run_recorded(self, problem, counts, present, callback)
            history = {name: curve.reshape(len(curve), *axes) for name, curve in history.items()}
            found, kernel = state.psf[:: problem.group], state.psf.shape[1:]
            given: Any = layout.psf
            shape = given.shape if len(axes) < 2 else (*axes[:-1], axes[-1] // problem.group, *kernel)
            steps = torch.tensor(counts, device=y.device).expand(len(state.psf)).reshape(axes)
            return Result(present(state), found.reshape(shape), steps, history)

    def _enter(self, y: Tensor, psf: Any, sigma: Any, mask: Any, background: Any) -> tuple[Batch, Layout]:
        if isinstance(psf, Grid):
            raise ValueError(
                "BlindRichardsonLucy refines one PSF for the whole frame, got a psf that is a Grid"
            )
        return enter(y, psf, self.spatial_dims, sigma, mask, background)

    def _pose(self, batch: Batch, layout: Layout) -> tuple[Refinement, int | list[int]]:
        """The problem under the stretched guess, and the counts as the driver takes them."""
        require_pixels(batch.mask)
        given: Any = layout.psf
        guesses = given.shape[: given.ndim - batch.observed.ndim + 1]
        group = layout.axes[-1] if layout.axes and (not guesses or guesses[-1] == 1) else 1
        settled = measure(batch, self.steps)
        share = settled.scale / _pooled(settled.scale, group)

        first = pose(batch, settled, self.boundary)
        smoothed = first.blur.forward(fill(first.observed, first.mask))
        spikiness = _pooled(share * first.spikiness(smoothed), group)

        signal, trust = first.canvas.crop(first.observed) * share, ramp(spikiness, *_ONLY_POINTS)
        kinds = (kind[::group].reshape(-1, 1) for kind in (ramp(spikiness, *_SOME_POINTS), trust))
        periodogram = Periodogram.of(signal, batch.mask, group, *kinds)
        guess = batch.psf.expand(len(signal), *batch.psf.shape[1:])[::group]
        psf = fitted_width(periodogram, guess).repeat_interleave(group, 0)
        batch, blur = batch._replace(psf=psf), Blur.of(psf, first.canvas.shape)
        second = first._replace(blur=blur)
        points = Points.of(second, blur.transfer)
        problem = Refinement(second, psf, _modes(psf), settled.scale, group, points, trust)
        if self.iterations != "auto":
            return problem, self.steps
        counts = self.solver.stop(batch, settled).counts.reshape(-1, group)
        return problem, counts.median(1).values.repeat_interleave(group).tolist()


def _pooled(values: Tensor, group: int) -> Tensor:
    """For each sample, the sum over its group."""
    return values.unflatten(0, (-1, group)).sum(1).repeat_interleave(group, 0)


def _width(psf: Tensor) -> Tensor:
    """The σ of the Gaussian with the same Σp², which unlike a second moment is not ruled by the tails."""
    return total(psf.square()) ** (-1 / (psf.ndim - 1)) / (2 * torch.pi**0.5)


def _psf_change(refinement: Refinement, problem: Problem, image: Tensor, likelihood: Likelihood) -> Tensor:
    """Xᵀ(M · (y / Xp − 1)) / XᵀM on the PSF's support, over the channels together."""
    share = refinement.scale / _pooled(refinement.scale, refinement.group)
    light, rest = refinement.points.gathered(image)
    # Gathering picks up the positive half of the sky's noise, and light in excess would flatten the PSF.
    sources = problem.mask * problem.blur.forward(light)
    light = light * (total(sources * problem.residual(rest)) / (total(sources.square()) + 1e-9)).relu()
    image = light + rest
    scene = spectrum(light * share * (likelihood.coverage > _SEEN)).conj()

    def correlated(values: Tensor) -> Tensor:
        lags = from_spectrum(spectrum(values) * scene, problem.canvas.shape)
        return _pooled(crop_circular(lags, refinement.psf.shape[1:]), refinement.group)

    return correlated(likelihood.misfit(problem, image)) / correlated(problem.mask).clamp_min(1e-6)


def _modes(psf: Tensor) -> Tensor:
    """1, and a PSF's slope along each axis and its Laplacian, relative to it."""
    floor = psf + _TAIL * psf.flatten(1).amax(1).reshape(total(psf).shape)
    slopes = [(psf.roll(-1, axis) - psf.roll(1, axis)) / floor for axis in range(1, psf.ndim)]
    modes = [torch.ones_like(psf), *slopes, Gradient.adjoint(Gradient.forward(psf)) / floor]
    return torch.stack([mode / root(total(psf * mode.square())) for mode in modes], 1).flatten(2)


def _without(modes: Tensor, change: Tensor, psf: Tensor) -> Tensor:
    """A relative change less its least-squares part along the modes, with entries weighed by the PSF."""
    weighted = modes * psf.flatten(1)[:, None]
    gram = weighted @ modes.mT + 1e-6 * torch.eye(modes.shape[1], dtype=psf.dtype, device=psf.device)
    amounts = torch.linalg.inv_ex(gram).inverse @ (weighted @ change.flatten(1)[..., None])
    return change - (modes * amounts).sum(1).reshape(change.shape)
