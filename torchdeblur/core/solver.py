"""The base class of the solvers that are given a PSF."""

import math
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from .._utils.batch import apply, select
from .._utils.checks import one_of
from .._utils.devices import moved
from .._utils.errors import InputError
from .._utils.tracing import full_precision, readable
from ..operators.canvas import Boundary, fill
from .batch import Batch, Layout, Placement, restore_layout
from .calibration import Calibration, in_units, lifted, measure
from .call import Call, Callback, Run, Setup
from .inputs import noise_levels, require_pixels
from .problem import Problem, build_problem
from .progress import within
from .reading import read_call
from .result import Result
from .stopping import Stop
from .trust import excess_noise
from .unrolled import Iterations, S, Unrolled, on_axes

# On a CPU, a batch is solved in pieces of about this many pixels, which stay in the cache.
_PIECE = 2**18


class Options(TypedDict, total=False):
    """The keywords that every solver's constructor takes; see `Solver`."""

    spatial_dims: int | None
    boundary: Boundary
    learnable: bool
    recompute: bool


class _Inputs(NamedTuple):
    """A call's calibrated batch, the way back to the caller's layout, and any scores of the stopping rule."""

    batch: Batch
    calibration: Calibration
    layout: Layout
    scores: Tensor | None


class Solver(Unrolled[Problem, S]):
    """A deconvolution algorithm that is given the PSF. A subclass writes `init` and `step`.

    Args:
        iterations: A number of steps, or `"auto"`: each sample stops for itself or, where the solver
            has no stopping rule, after its usual count.
        spatial_dims: How many last axes are space; read from the PSF by default. When it is given, the
            PSF's other axes broadcast against those of `y`.
        boundary: `"open"`: the scene goes on outside the frame. `"periodic"`: it wraps round.
        learnable: Make the algorithm's constants parameters, starting at their settings.
        recompute: Recompute the steps in the backward pass instead of storing them.

    Shape:
        - `y`: `(..., *space)`, or `(..., V, *space)` for `Views`. The other axes are a batch.
          A picture may also be `(..., H, W, 3 or 4)`, unless `spatial_dims` is given.
        - `psf`: `(*kernel)` with 1 to 3 axes, or `(B or 1, C or 1, *kernel)`; or a list of B kernels.
        - The result: `(..., *space)`, finer by the factor of an `Oversampled` PSF.

    References:
        Open borders follow [Bertero and Boccacci (2005)](https://doi.org/10.1051/0004-6361:20052717).

    Examples:
        >>> import collections, torch, torchdeblur as td
        >>> State = collections.namedtuple("State", "image")
        >>> class Landweber(td.Solver):
        ...     def init(self, problem):
        ...         return State(problem.filled())
        ...     def step(self, problem, state, index):
        ...         return State(state.image + problem.blur.adjoint(problem.residual(state.image)))
        >>> Landweber(200)(torch.tensor([0.0, 0, 2, 6, 2, 0, 0]), torch.tensor([1, 3, 1])).round().abs()
        tensor([ 0.,  0.,  0., 10.,  0.,  0.,  0.])
    """

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        spatial_dims: int | None = None,
        boundary: Boundary = "open",
        learnable: bool = False,
        recompute: bool = False,
    ) -> None:
        super().__init__(iterations, boundary=boundary, learnable=learnable, recompute=recompute)
        self.spatial_dims = one_of("spatial_dims", spatial_dims, (None, 1, 2, 3))

    def stop(self, batch: Batch, calibration: Calibration) -> Stop | None:
        """When each sample should stop under `iterations="auto"`; `None` for the usual count."""
        return None

    @property
    def restores_light(self) -> bool:
        """Whether the steps keep the scene above zero, so that a signed one has to be lifted for them."""
        return hasattr(getattr(self, "solver", self), "cap")

    def asks_rule(self, batch: Batch) -> bool:
        """Whether the noise rule adds to the noise that is measured: it is read, and none is stated."""
        reads = self.capabilities.reads_noise or (self.iterations == "auto" and self.restores_light)
        stated = batch.sigma is not None or batch.weight is not None
        return self.uses_rule and reads and batch.form.has_kernels and not stated

    def compile(self, **options: Any) -> None:
        """Compile the step, with its backward pass, where `nn.Module.compile` would unroll the whole call.

        So the wait does not grow with the count, and `iterations="auto"` works too.

        Args:
            **options: For `torch.compile`, such as `backend`.
        """
        for part in self.modules():
            if isinstance(part, Solver):
                part.compiling = options

    def measured(self, batch: Batch) -> Calibration:
        """A batch's calibration, with the count of `steps`."""
        reads_noise = self.capabilities.reads_noise or self.iterations == "auto"
        calibration = measure(batch, self.steps, noise=reads_noise, lift=self.restores_light)
        if not self.asks_rule(batch):
            return calibration
        sigma, excess = calibration.sigma, excess_noise(batch, calibration, self.capabilities.family)
        return calibration._replace(sigma=sigma * (1 + excess / sigma.square()).sqrt())

    def warm_start(self, problem: Problem, state: S, image: Tensor) -> S:
        """The state of `init`, changed to start from the scene `image`.

        This replaces the state's field `image`. A solver that derives other fields from it does more.
        """
        if "image" not in getattr(state, "_fields", ()):
            raise InputError(f"{type(self).__name__} takes no start: it has no warm_start for its state")
        return state._replace(image=image)  # type: ignore[attr-defined]

    def initial_state(self, problem: Problem) -> S:
        """`init`, and `warm_start` if the caller gave a first estimate."""
        state = self.init(problem)
        if problem.start is None:
            return state
        # Where the caller's estimate ends, the solver's own goes on from it without a step.
        own, known = self.estimate(problem, state), problem.start.isfinite()
        start = problem.start.nan_to_num(0)
        continued = own + fill((start - own) * known, known.to(own.dtype))
        return self.warm_start(problem, state, torch.where(known, start, continued))

    def build_problem(self, batch: Batch, calibration: Calibration, boundary: str | None = None) -> Problem:
        """A batch on this solver's canvas."""
        margin, short_margins = self.capabilities.margin, self.capabilities.short_margins
        if self.restores_light:
            batch, calibration = lifted(batch, calibration)
        return build_problem(batch, calibration, boundary or self.boundary, margin, short_margins)

    def forward(  # type: ignore[override]
        self,
        y: Tensor,
        psf: Any,
        *,
        sigma: float | Tensor | None = None,
        mask: Tensor | None = None,
        background: float | Tensor | None = None,
        variance: float | Tensor | None = None,
        start: Tensor | None = None,
        weight: float | Tensor | None = None,
        calibration: Calibration | None = None,
        placement: Placement | None = None,
    ) -> Tensor:
        """Restore an image.

        Args:
            y: The blurred image.
            psf: Kernels; a list with a kernel of any size for each image; or a `td.psf.Grid`, `Views` or
                `Oversampled`; or a `td.operators.Linear` or a DeepInverse physics. A kernel's centre
                is index `size // 2`, and it is normalised to sum 1.
            sigma: The standard deviation of the noise in the units of `y`, as a number or one for each
                image `(B,)`, channel `(B or 1, C)` or view. When it is left out it is measured, and raised
                by `td.noise.NoiseRule` if the data are flawed, as after a JPEG.
            mask: True where a pixel is valid, or weights, relative to each sample's largest. NaN and infinite
                pixels are invalid without it.
            background: An offset or sky level that was added after the blur; it is not in the result.
            variance: The variance of the noise at each pixel, in the units of `y` squared, in place of
                `sigma`. Where it is NaN or infinite, the pixel is invalid.
            start: A first estimate, shaped like the result.
            weight: In the place of the solver's setting of that name: a number, or one for each image, in the
                shapes of `sigma`. Gradients reach it, so a network can predict it.
            calibration: What `calibrate` measured for a larger image of which `y` is a part.
            placement: Where that part lies. `td.tiled` gives both.

        Returns:
            The restored image, in the units of `y`.
        """
        call = Call(y, psf, sigma, mask, background, variance, start)
        return self._solve(call._replace(extra=calibration, placement=placement, weight=weight)).image

    def solve(  # type: ignore[override]
        self,
        y: Tensor,
        psf: Any,
        *,
        sigma: float | Tensor | None = None,
        mask: Tensor | None = None,
        background: float | Tensor | None = None,
        variance: float | Tensor | None = None,
        start: Tensor | None = None,
        weight: float | Tensor | None = None,
        calibration: Calibration | None = None,
        placement: Placement | None = None,
        callback: Callback | None = None,
        history: bool = True,
    ) -> Result:
        """`forward`, with the counts, the history and why the run ended; see `Method.solve`."""
        call = Call(y, psf, sigma, mask, background, variance, start, callback=callback, history=history)
        return self._solve(call._replace(extra=calibration, placement=placement, weight=weight))

    def calibrate(
        self,
        y: Tensor,
        psf: Any,
        *,
        sigma: float | Tensor | None = None,
        mask: Tensor | None = None,
        background: float | Tensor | None = None,
        variance: float | Tensor | None = None,
        start: Tensor | None = None,
    ) -> Calibration:
        """Measure each sample's scale and noise level, and find its count, without restoring it."""
        call = self._arranged(Call(y, psf, sigma, mask, background, variance, start))
        with full_precision(y):
            batch, layout = self._inputs(call, warns=False)
            return apply(
                lambda field: field.reshape(layout.axes), self._calibrate(batch, layout, None, runs=False)[0]
            )

    def prepare(self, call: Call) -> Setup | Result:
        """The checked and calibrated batch, and its counts."""
        batch, layout = self._inputs(call, warns=call.extra is None)
        if not len(batch.observed):
            return empty_result(batch, layout)
        calibration, stop = self._calibrate(batch, layout, call.extra, runs=call.callback is None)
        if stop is None:
            inputs = _Inputs(batch, calibration, layout, None)
            return Setup(call, layout.axes, self.steps, self.steps_reason, context=inputs)
        found = stop.pilot
        # A callback is not to see the steps that the pilot run takes past its count.
        if found and found.solver is self and found.counts is stop.counts and call.callback is None:
            curves: Any = found.history | {"score": stop.scores} if call.history else {}
            history = {name: on_axes(curve, layout.axes) for name, curve in curves.items()}
            image, counts = restore_layout(found.image, layout), stop.counts.reshape(layout.axes)
            return Result(image, layout.psf, counts, history, reason=stop.reason)
        inputs = _Inputs(batch, calibration, layout, stop.scores)
        return Setup(call, layout.axes, stop.counts, stop.reason, context=inputs)

    def finish(self, setup: Setup, run: Run) -> Result:
        """The last estimate, with the stopping rule's score in the history."""
        inputs: _Inputs = setup.context
        if setup.call.history and inputs.scores is not None:
            run = run._replace(history=run.history | {"score": on_axes(inputs.scores, setup.axes)})
        return run.result(self._image(setup, run.state), inputs.layout.psf)

    def _image(self, setup: Setup, state: S) -> Tensor:
        inputs: _Inputs = setup.context
        image = setup.problem.canvas.crop(self.estimate(setup.problem, state))
        return restore_layout(in_units(image, inputs.calibration), inputs.layout)

    def _execute(self, setup: Setup) -> Result:
        """One run for the whole batch, or on a CPU one for each piece of it that fits the cache."""
        batch, calibration, layout, _ = setup.context
        size = None if setup.call.history or setup.call.callback else _piece_size(batch)
        if size is None:
            return super()._execute(setup._replace(problem=self.build_problem(batch, calibration)))
        results, starts = [], range(0, len(batch.observed), size)
        for index, first in enumerate(starts):
            piece, its_calibration, counts = select(
                (batch, calibration, setup.counts), slice(first, first + size)
            )
            axes, problem = (len(piece.observed),), self.build_problem(piece, its_calibration)
            inputs = _Inputs(piece, its_calibration, layout._replace(axes=axes), None)
            with within("part", index, len(starts)):
                results.append(
                    super()._execute(Setup(setup.call, axes, counts, setup.reason, problem, inputs))
                )
        image = restore_layout(torch.cat([result.image for result in results]), layout)
        return Result(image, layout.psf, calibration.iterations.reshape(layout.axes), reason=setup.reason)

    def _inputs(self, call: Call, *, warns: bool) -> tuple[Batch, Layout]:
        batch, layout = read_call(call, self.spatial_dims, warns=warns, part=call.extra is not None)
        if self.restores_light:
            batch.form.require_light(self)
        if call.weight is not None:
            weights = noise_levels(call.weight, layout.axes, batch.observed, name="weight")
            batch = batch._replace(regularisation=weights.reshape(-1, *[1] * len(batch.frame)))
        return batch._replace(channels=self.channel_count(layout.axes), placement=call.placement), layout

    def _calibrate(
        self, batch: Batch, layout: Layout, given: Calibration | None, *, runs: bool
    ) -> tuple[Calibration, Stop | None]:
        """The calibration, and the counts unless they are `steps`. `runs` is whether an image is wanted."""
        observed, automatic = batch.observed, self.iterations == "auto"
        if given is not None:
            shape = (-1, *[1] * (observed.ndim - 1))
            calibration = apply(
                lambda field: moved(field, observed.device).expand(layout.axes).reshape(shape), given
            )
            steps = (
                calibration.iterations if automatic else torch.full_like(calibration.iterations, self.steps)
            )
            calibration = apply(lambda field: field.to(observed.dtype), calibration)._replace(
                iterations=steps
            )
            return calibration, Stop(steps.flatten(), None, "calibration") if automatic else None
        require_pixels(batch.mask)
        calibration = self.measured(batch)
        with torch.set_grad_enabled(runs and torch.is_grad_enabled()):
            stop = self.stop(batch, calibration) if automatic else None
        if stop is None:
            return calibration, None
        return calibration._replace(iterations=stop.counts.reshape(calibration.scale.shape)), stop


def empty_result(batch: Batch, layout: Layout) -> Result:
    """The result for a batch of no samples."""
    image = batch.observed.new_zeros(0, *batch.form.scene_shape(batch.frame))
    return Result(restore_layout(image, layout), layout.psf, image.new_zeros(layout.axes, dtype=torch.int64))


def _piece_size(batch: Batch) -> int | None:
    """How many samples to solve at a time; `None` for all."""
    observed, channels = batch.observed, batch.channels
    if observed.device.type != "cpu" or not (readable(observed) and batch.form.has_kernels):
        return None
    size = channels * max(1, _PIECE // (channels * math.prod(observed.shape[1:])))
    return size if size < len(observed) else None
