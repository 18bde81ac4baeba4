"""What a solver works on: normalised data with their weights, and the operator that predicts them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.batch import TINY, average, probe, total
from .._utils.errors import InputError
from ..noise import NoiseModel, details, fit_model, robust_sigma
from ..noise.weights import beyond_photon_noise
from ..operators import Canvas, Operator, fill
from ..operators.stacked import each_view
from ..operators.windowed import WindowedBlur
from .batch import Batch
from .calibration import Calibration

# The noise model is fitted only if its stencil fits at this fraction of the valid pixels.
_LEAST_FITTED = 1e-3
# In an image of more pixels than this, the probe that its tiles share repeats itself.
_LARGEST_PROBE = 2**23


class Problem(NamedTuple):
    """Find the scene x of data y = Hx + background + noise, in normalised units.

    The data are scaled by `blur.gain` along with H, so that H has a norm of 1.

    Attributes:
        observed: The data less the background; zero where the mask is.
        mask: 1 where a pixel was observed; 0 where it is missing or outside the frame.
        blur: H, an `Operator` from the scene to the data.
        background: What was taken off the data, plus the pedestal. Poisson noise depends on it.
        sigma: The standard deviation of the noise, at a pixel of full weight.
        variance: The variance of the valid pixels, in the scene's units.
        canvas: The scene's grid, and where the result lies on it.
        sigma_given: Whether `sigma` came from the caller.
        precision: The weights, if they are not just the mask; see `weight`.
        variance_given: Whether they come from the caller's `variance`.
        start: The caller's first estimate on the canvas, NaN where there is none; see `Solver.warm_start`.
        short_margins: Whether this is a volume under a PSF so wide that the margins were shortened.
        scale: What each sample was divided by.
        channels: How many samples in a row are one image; see `Solver.ties_channels`.
        scene_in_whole: For a tile, where its canvas lies on that of the whole image.
        data_in_whole: The same for each view of its data.
        whole_spikiness: For a tile, the `spikiness` of the whole image.
        regularisation: The `weight` of the call, if it has one.
        data_canvas: The grid of each view of the data, and where its frame lies; by default the scene's.

    Shape:
        - The scene: `(samples, *canvas.shape)`.
        - The data: shaped like `blur.forward` of a scene. That is the scene's own shape for one PSF or a
          `Grid`, unless the solver allows short margins.
        - Numbers: `(samples, 1, ...)`, which broadcasts against both.

    Examples:
        >>> import torch, torchdeblur as td
        >>> from torchdeblur.core import build_problem, measure, prepare_inputs
        >>> batch, _ = prepare_inputs(torch.full((6,), 8.0), torch.ones(3), None)
        >>> problem = build_problem(batch, measure(batch, steps=1), "open")
        >>> problem.residual(torch.zeros(1, 8))
        tensor([[0.0000, 0.5000, 0.5000, 0.5000, 0.5000, 0.5000, 0.5000, 0.0000]])
    """

    observed: Tensor
    mask: Tensor
    blur: Operator
    background: Tensor
    sigma: Tensor
    variance: Tensor
    canvas: Canvas
    sigma_given: bool
    precision: Tensor | None = None
    variance_given: bool = False
    start: Tensor | None = None
    short_margins: bool = False
    scale: Any = 1.0
    channels: int = 1
    scene_in_whole: Canvas | None = None
    data_in_whole: Canvas | None = None
    whole_spikiness: Tensor | None = None
    regularisation: Tensor | None = None
    data_canvas: Canvas | None = None

    @property
    def weight(self) -> Tensor:
        """W: σ² over each pixel's noise variance, in [0, 1], and zero where the mask is."""
        return self.mask if self.precision is None else self.precision

    @property
    def poisson_weight(self) -> Tensor:
        """The weights of a Poisson likelihood, which allows for photon noise by itself."""
        if not self.variance_given:
            return self.weight
        return beyond_photon_noise(self.weight, (self.observed + self.background).relu())

    @property
    def scene_weight(self) -> Tensor:
        """The mean weight of the data that lie over each pixel of the scene."""
        return (self.blur.spread(self.weight) * self.blur.gain).relu()

    @property
    def mean(self) -> Tensor:
        """The weighted mean of the data, in the scene's units."""
        return average(self.observed, self.weight) / self.blur.gain

    @property
    def contrast(self) -> Tensor:
        """The standard deviation of the data, kept above that of the noise."""
        return (self.variance + self.sigma.square()).sqrt()

    @property
    def views(self) -> int:
        """How many views the data hold, end to end."""
        return self.observed.shape[1] // (self.data_canvas or self.canvas).shape[0]

    def on_frames(self, function: Callable[..., Tensor], *data: Tensor) -> Tensor:
        """A function of the frames `(samples · views, *frame)` of some data, laid out as data again."""
        canvas = self.data_canvas or self.canvas
        frames = (canvas.crop(one.reshape(-1, *canvas.shape)) for one in data)
        return canvas.embed(function(*frames)).reshape(data[0].shape)

    def by_image(self, values: Tensor) -> Tensor:
        """`(samples, ...)` as `(images, channels, ...)`."""
        return values.unflatten(0, (-1, self.channels))

    def by_sample(self, values: Tensor) -> Tensor:
        """`(images, channels or 1, ...)` as `(samples, ...)`."""
        return values.expand(-1, self.channels, *values.shape[2:]).flatten(0, 1)

    def filled(self) -> Tensor:
        """The data as a scene, still blurred, and continued smoothly wherever they have little weight."""
        weight = self.scene_weight
        return fill(
            self.blur.spread(self.weight * self.observed) / weight.clamp_min(TINY), weight.clamp_max(1)
        )

    def residual(self, image: Tensor) -> Tensor:
        """W(y − Hx). Its back-projection is minus the gradient of the data term."""
        if self.precision is None:
            return torch.addcmul(self.observed, self.mask, self.blur.forward(image), value=-1)
        return self.precision * (self.observed - self.blur.forward(image))

    def misfit(self, image: Tensor) -> Tensor:
        """Σ W (y − Hx)² of each sample: twice the Gaussian data term."""
        return total(self.weight * (self.observed - self.blur.forward(image)).square())

    def circulant(self, solver: object) -> tuple[Any, Tensor, Tensor]:
        """`Operator.circulant`, for a solver that cannot do without it."""
        found = self.blur.circulant(self.observed, self.weight)
        if found is None:
            raise InputError(
                f"{type(solver).__name__} needs one PSF for the whole frame, and got a Grid or an operator"
            )
        return found

    def noise_model(self) -> NoiseModel:
        """How the variance at a pixel of full weight follows `observed`, at the level of `sigma`."""
        even = self.sigma.square()
        if self.variance_given:
            return NoiseModel(torch.zeros_like(even), even)
        found = details(self.observed, self.mask * (self.weight > 0.5))
        model = fit_model(found)
        # A tile's own noise may differ from the level that was measured on its whole image.
        if self.sigma_given or self.data_in_whole is None:
            # Where the image shows far less noise than it is said to have, the rest is taken to be even.
            seen = robust_sigma(found).square()
            factor = (even / seen).clamp_max(4)
            model = NoiseModel(factor * model.gain, factor * (model.floor - seen) + even)
        fitted = total(found.weight) > _LEAST_FITTED * total(self.mask)
        return NoiseModel(model.gain * fitted, torch.where(fitted, model.floor, even))

    def probe(self) -> Tensor:
        """`core.probe` for the data. A tile gets its part of the whole image's."""
        if (whole := self.data_in_whole) is None:
            return probe(self.observed)
        periods = whole.shape
        if math.prod(periods) > _LARGEST_PROBE:
            periods = tuple(
                min(length, round(_LARGEST_PROBE ** (1 / len(periods)) / 2)) for length in periods
            )
        views = self.observed.shape[1] // whole.frame[0]
        noise = probe(self.observed.new_empty(0, views * periods[0], *periods[1:])).reshape(views, *periods)
        for axis, (start, length, period) in enumerate(
            zip(whole.offset, whole.frame, periods, strict=True), 1
        ):
            noise = noise.index_select(
                axis, torch.arange(start, start + length, device=noise.device) % period
            )
        return noise.flatten(0, 1)[None]

    def spikiness(self, smoothed: Tensor) -> Tensor:
        """The skew of the detail in `smoothed`, a once-blurred copy of the data as a scene.

        It lies in [−1, 1]: near 0 for edges and texture, and above 0.8 for points on a dark sky.
        """
        if self.whole_spikiness is not None:
            return self.whole_spikiness.to(smoothed)
        detail = (self.blur.sample(smoothed) - self.blur.forward(smoothed)) * self.mask
        square = detail.square()
        return total(square * detail) / (total(square * detail.abs()) + 1e-9)


def build_problem(
    batch: Batch, calibration: Calibration, boundary: str, margin: int = 0, short_margins: bool = False
) -> Problem:
    """Normalise a batch and lay it on its canvas.

    Args:
        batch: What `prepare_inputs` gave.
        calibration: Its scale and noise.
        boundary: `"open"` or `"periodic"`.
        margin: See `Solver`, as for `short_margins`.

    Returns:
        The problem.

    Shape:
        See `Problem`.

    Examples:
        >>> import torch, torchdeblur as td
        >>> from torchdeblur.core import measure, prepare_inputs
        >>> batch, _ = prepare_inputs(torch.ones(10), td.psf.Oversampled(torch.ones(5), 2), None)
        >>> problem = build_problem(batch, measure(batch, steps=1), "open")
        >>> problem.canvas, tuple(problem.observed.shape)
        (Canvas(shape=(24,), frame=(20,), offset=(2,)), (1, 12))
    """
    scene, data = batch.form.canvases(batch.frame, boundary, margin, short_margins)
    blur, scale = batch.form.operator(batch.psf, scene, data), calibration.scale

    def laid(values: Tensor) -> Tensor:
        return each_view(data.embed, values, batch.views)

    background = batch.background / scale
    if background.shape[1:] == batch.observed.shape[1:]:
        background = laid(background)
    weight, start = batch.weight, batch.start
    if weight is not None and batch.sigma is not None and batch.variance_given:
        # The weights are relative to this batch's least noise, and a tile's must be to the whole image's.
        weight = (weight * (calibration.sigma / (batch.sigma / scale).clamp_min(1e-12)).square()).clamp_max(1)
    if start is not None:
        known = scene.embed(start.isfinite().to(start.dtype)) > 0
        start = torch.where(known, scene.embed(start.nan_to_num(0, 0, 0) / scale), torch.nan)
    problem = Problem(
        laid(batch.signal / (scale / blur.gain)),
        laid(batch.mask),
        blur,
        (background + calibration.pedestal) * blur.gain,
        calibration.sigma * blur.gain,
        calibration.variance,
        scene,
        batch.sigma is not None,
        None if weight is None else laid(weight),
        batch.variance_given,
        start,
        isinstance(blur, WindowedBlur),
        scale,
        batch.channels,
        regularisation=batch.regularisation,
        data_canvas=data,
    )
    if (placement := batch.placement) is None:
        return problem
    whole_scene, whole_data = batch.form.canvases(placement.frame, placement.boundary, margin, short_margins)
    return problem._replace(
        scene_in_whole=scene.within(whole_scene, batch.form.scene_shape(placement.corner)),
        data_in_whole=data.within(whole_data, placement.corner),
        whole_spikiness=placement.spikiness,
    )
