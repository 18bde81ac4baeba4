"""The base class of the solvers that are given a PSF."""

import math
from typing import Any, TypedDict

import torch
from torch import Tensor

from .._utils.batch import apply, select
from .._utils.checks import one_of
from .._utils.devices import moved
from .._utils.errors import InputError
from .._utils.tracing import full_precision, readable, untracked
from ..operators.canvas import Boundary, fill
from . import driver
from .ambiguities import warn_of_ambiguities
from .batch import Batch, Layout, restore_layout
from .calibration import Calibration, measure
from .inputs import prepare_inputs, require_pixels
from .method import Call, Callback
from .problem import Problem, build_problem
from .progress import within
from .result import Result
from .stopping import Stop
from .unrolled import Iterations, S, Unrolled

# On a CPU, a batch is solved in pieces of about this many pixels, which stay in the cache.
_PIECE = 2**18


class Options(TypedDict, total=False):
    """The keywords that every solver's constructor takes; see `Solver`."""

    spatial_dims: int | None
    boundary: Boundary
    learnable: bool
    recompute: bool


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

    Attributes:
        margin: Spare pixels on each side of an open canvas, so that a prior does not tie opposite borders.
        short_margins: Whether a volume under a wide PSF may get short margins, with the data on the frame
            alone. That suits a solver that needs only the blur, its adjoint and the boosted adjoint.
        reads_noise: False spares the noise estimate, for steps that do not read `problem.sigma`.
        ties_channels: Whether the steps look at an image's channels together, through `problem.by_image`.

    Shape:
        - `y`: `(..., *space)`, or `(..., V, *space)` for `Views`. The other axes are a batch.
        - `psf`: `(*kernel)` with 1 to 3 axes, or `(B or 1, C or 1, *kernel)`.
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

    margin: int = 0
    short_margins: bool = False
    reads_noise: bool = True
    ties_channels: bool = False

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

    def channel_count(self, axes: tuple[int, ...]) -> int:
        """How many samples are restored together: the last of several batch axes, or a lone one of 3."""
        return axes[-1] if self.ties_channels and (len(axes) > 1 or axes == (3,)) else 1

    def build_problem(self, batch: Batch, calibration: Calibration, boundary: str | None = None) -> Problem:
        """A batch on this solver's canvas."""
        return build_problem(batch, calibration, boundary or self.boundary, self.margin, self.short_margins)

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
        calibration: Calibration | None = None,
    ) -> Tensor:
        """Restore an image.

        Args:
            y: The blurred image.
            psf: Kernels, or a `td.psf.Grid`, `Views` or `Oversampled`. A kernel's centre is index
                `size // 2`, and it is normalised to sum 1.
            sigma: The standard deviation of the noise in the units of `y`, as a number or one for each
                sample or view; estimated when left out.
            mask: True where a pixel is valid, or weights, relative to each sample's largest. NaN and infinite
                pixels are invalid without it.
            background: An offset or sky level that was added after the blur; it is not in the result.
            variance: The variance of the noise at each pixel, in the units of `y` squared, in place of
                `sigma`. Where it is NaN or infinite, the pixel is invalid.
            start: A first estimate, shaped like the result.
            calibration: What `calibrate` settled for a larger image of which `y` is a part.

        Returns:
            The restored image, in the units of `y`.
        """
        return self._dispatch(Call(y, psf, sigma, mask, background, variance, start, extra=calibration)).image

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
        calibration: Calibration | None = None,
        callback: Callback | None = None,
        history: bool = True,
    ) -> Result:
        """`forward`, with the counts, the history and why the run ended; see `Method.solve`."""
        call = Call(y, psf, sigma, mask, background, variance, start, callback, history, calibration)
        return self._dispatch(call)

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
        """Settle each sample's scale, noise level and iteration count, without restoring it."""
        with full_precision(y):
            batch, layout = prepare_inputs(
                y, psf, self.spatial_dims, sigma, mask, background, variance, start
            )
            batch = batch._replace(channels=self.channel_count(layout.axes))
            return apply(lambda field: field.reshape(layout.axes), self._settle(batch, layout, None)[0])

    def _restore(self, call: Call) -> Result:
        batch, layout = prepare_inputs(
            call.y, call.psf, self.spatial_dims, *call.descriptions, part=call.extra is not None
        )
        if call.extra is None:
            warn_of_ambiguities(call.y, call.psf, self.spatial_dims)
        if not batch.observed.shape[0]:
            return empty_result(batch, layout)
        batch = batch._replace(channels=self.channel_count(layout.axes))
        settled, stop = self._settle(batch, layout, call.extra)
        counts = self.steps if stop is None else stop.counts.tolist()
        size = None if call.history or call.callback else _piece_size(batch.observed, batch.channels)
        history: dict[str, Tensor]
        if stop is not None and (found := self._rehearsed(stop, batch, call)) is not None:
            image, history = found, {}
        elif size is None:
            image, history = self._iterate(batch, settled, counts, call, layout)
        else:
            images, history, starts = [], {}, range(0, len(batch.observed), size)
            for index, piece in enumerate(slice(start, start + size) for start in starts):
                steps = counts if isinstance(counts, int) else counts[piece]
                with within("part", index, len(starts)):
                    images.append(self._iterate(*select((batch, settled), piece), steps, call, layout)[0])
            image = torch.cat(images)
        if call.history and stop is not None and stop.scores is not None:
            history["score"] = stop.scores
        return Result(
            restore_layout(image, layout),
            layout.psf,
            settled.iterations.reshape(layout.axes),
            {name: curve.reshape(len(curve), *layout.axes) for name, curve in history.items()},
            reason=self.steps_reason if stop is None else stop.reason,
        )

    def _rehearsed(self, stop: Stop, batch: Batch, call: Call) -> Tensor | None:
        """The image that the rehearsal kept, unless the call needs what only a second run gives."""
        found = stop.rehearsed
        if found is None or found.solver is not self or found.counts is not stop.counts:
            return None
        tensors = [*self.parameters(), *(field for field in batch if isinstance(field, Tensor))]
        return found.image if untracked(*tensors) and not (call.history or call.callback) else None

    def _settle(
        self, batch: Batch, layout: Layout, given: Calibration | None
    ) -> tuple[Calibration, Stop | None]:
        """The calibration, and the counts if they are not just `steps`."""
        observed, automatic = batch.observed, self.iterations == "auto"
        if given is not None:
            shape = (-1, *[1] * (observed.ndim - 1))
            *levels, steps = (
                moved(field, observed.device).expand(layout.axes).reshape(shape) for field in given
            )
            steps = steps if automatic else torch.full_like(steps, self.steps)
            settled = Calibration._make([*(level.to(observed.dtype) for level in levels), steps])
            return settled, Stop(steps.flatten(), None, "calibration") if automatic else None
        require_pixels(batch.mask)
        settled = measure(batch, self.steps, noise=self.reads_noise or automatic)
        stop = self.stop(batch, settled) if automatic else None
        if stop is None:
            return settled, None
        return settled._replace(iterations=stop.counts.reshape(settled.scale.shape)), stop

    def _iterate(
        self, batch: Batch, settled: Calibration, counts: int | list[int], call: Call, layout: Layout
    ) -> tuple[Tensor, dict[str, Tensor]]:
        problem = self.build_problem(batch, settled)

        def image(state: S) -> Tensor:
            return problem.canvas.crop(self.estimate(problem, state)) * settled.scale

        state, history = driver.run_recorded(
            self, problem, counts, lambda state: restore_layout(image(state), layout), call
        )
        return image(state), history


def empty_result(batch: Batch, layout: Layout) -> Result:
    """The result for a batch of no samples."""
    image = batch.observed.new_zeros(0, *batch.form.scene_shape(batch.frame))
    return Result(restore_layout(image, layout), layout.psf, image.new_zeros(layout.axes, dtype=torch.int64))


def _piece_size(observed: Tensor, channels: int) -> int | None:
    """How many samples to solve at a time; `None` for all."""
    if observed.device.type != "cpu" or not readable(observed):
        return None
    size = channels * max(1, _PIECE // (channels * math.prod(observed.shape[1:])))
    return size if size < len(observed) else None
