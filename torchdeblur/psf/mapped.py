"""A caller's linear operator as a form of PSF: its shapes, its checks, and its map between canvases."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._utils.batch import TINY, average, largest, probe, total
from .._utils.errors import InputError
from .._utils.tracing import readable
from ..operators import Canvas, Linear
from ..operators.general import General
from ..operators.linear import adjoint_of
from .forms import Form

Map = Callable[[Tensor], Tensor]

# Rounding, and an adjoint that interpolates otherwise than its map, may be off by this fraction.
_TOLERANCE = 0.01
# An entry counts as zero below this fraction of the largest, which leaves room for an FFT's rounding.
_ROUNDING = 1e-5
# The probe for negative entries has a 1 at each pixel where white noise passes this: one in 160.
_SPARSE = 2.5


class _Rows(NamedTuple):
    """The operator between flat batches. It is always given its whole batch, of which `rows` are wanted."""

    form: "Mapped"
    rows: Tensor
    canvas: Canvas
    gain: float = 1.0

    def forward(self, image: Tensor) -> Tensor:
        return self._of_rows(self.form.forward, self.canvas.crop(image))

    def adjoint(self, data: Tensor) -> Tensor:
        return self.canvas.embed(self._of_rows(self.form.adjoint, data))

    def _of_rows(self, function: Map, values: Tensor) -> Tensor:
        count, values = len(self.form.unit), values.expand(len(self.rows), *values.shape[1:])
        if len(self.rows) == count:
            return function(values)
        return function(values.new_zeros(count, *values.shape[1:]).index_copy(0, self.rows, values))[
            self.rows
        ]


class Mapped(Form):
    """A `Linear` or a DeepInverse physics, for data like `y`.

    The solvers expect a scene of ones to give data near 1. So they restore the scene times `unit`.

    Attributes:
        data_shape: The shape of `y`, with as many axes of space as the scene has.
        seen: False at the data that depend on no pixel, such as those of a mask.
        unit: The size of the data of a scene of ones, for each sample.
    """

    varies, has_kernels = True, False

    def __init__(self, given: Any, y: Tensor) -> None:
        self.given = given
        bare = isinstance(given, Linear) and y.ndim == len(given.scene_shape) < 3
        if y.ndim < 3 and not bare:
            raise InputError(f"under an operator, y must be (B, C, ...), got shape {tuple(y.shape)}")
        y = y[None, None] if bare else y
        scene = y.new_ones(*y.shape[:2], *_scene_shape(given, y))
        self._outer, self.spatial_dims = (scene.shape, y.shape), scene.ndim - 2
        self._maps = _checked_maps(given, scene, y)
        # More axes are merged into the first, and fewer get leading ones of length 1.
        last = (*[1] * self.spatial_dims, *y.shape[2:])[-self.spatial_dims :][1:]
        self._frame = tuple(y.reshape(len(y) * y.shape[1], -1, *last).shape[1:])
        self.data_shape = self._frame if bare else (*y.shape[:2], *self._frame)
        self.psfs, ones = y.new_ones([1] * self.spatial_dims), scene.flatten(0, 1)
        self.unit = torch.ones_like(total(ones))
        level, noise = self.forward(ones).abs(), self.forward(probe(ones).expand_as(ones).contiguous())
        self.seen = ((level != 0) | (noise != 0)).reshape(self.data_shape)
        # An operator that passes no mean, such as a derivative, goes by its response to noise.
        level, size = (average(one.abs(), self.seen.reshape_as(level)) for one in (level, noise))
        self.unit = torch.maximum(level, _TOLERANCE * size) + TINY
        if readable(noise):
            self._check(probe(ones).expand_as(ones), noise)

    def forward(self, scene: Tensor) -> Tensor:
        """The data `(samples, *frame)` of a flat batch of scenes, over `unit`."""
        return self._maps[0](scene.reshape(self._outer[0])).reshape(-1, *self._frame) / self.unit

    def adjoint(self, data: Tensor) -> Tensor:
        """The adjoint of `forward`."""
        return self._maps[1]((data / self.unit).reshape(self._outer[1])).flatten(0, 1)

    def require_light(self, solver: object) -> None:
        """Refuse an operator with negative entries, under which a prediction could be below zero."""
        like = self.unit.expand(-1, *self._outer[0][2:])
        if not readable(like):
            return
        noise = probe(like).expand_as(like)
        data = self.forward(((noise > _SPARSE) | (noise == largest(noise))).to(like))
        if (largest(-data) > _ROUNDING * largest(data.abs())).any():
            raise InputError(
                f"{type(solver).__name__} counts photons, and needs an operator with no negative entry; "
                "this one gives negative data for points of light. "
                "Use TotalVariation, Wiener, BOA or UnrolledNet"
            )

    def replace(self, psfs: Tensor) -> Self:
        return self

    def for_caller(self) -> Any:
        return self.given

    def scene_shape(self, frame: Sequence[int]) -> tuple[int, ...]:
        return tuple(self._outer[0][2:])

    def canvases(
        self, frame: Sequence[int], boundary: str, margin: int = 0, short_margins: bool = False
    ) -> tuple[Canvas, Canvas]:
        shape, point = self.scene_shape(frame), self.kernel
        return Canvas.around(shape, point, boundary, max(margin, 1)), Canvas.around(frame, point, "periodic")

    def operator(self, kernels: Tensor, scene: Canvas, data: Canvas) -> General:
        rows = torch.arange(len(self.unit), device=kernels.device)
        like = kernels.new_zeros(len(rows), *scene.shape)
        return General.of(_Rows(self, rows, scene), like, bordered=scene.shape != scene.frame)

    @torch.no_grad()
    def _check(self, noise: Tensor, unscaled: Tensor) -> None:
        data = unscaled / self.unit
        if not (data.isfinite().all() and (total(data.square()) > 0).all()):
            raise InputError("the operator gives only zeros for some image or channel, or gives NaN")
        factors = torch.linspace(-1, -2, len(data)).to(data).reshape_as(self.unit)
        errors = self.forward(factors * noise) - factors * data
        if errors.norm() > _TOLERANCE * data.norm():
            raise InputError(
                "the operator is not linear, or it mixes images or channels; "
                "the solvers restore each by itself"
            )
        there, back = total(data.square()), total(noise * self.adjoint(data))
        if ((back / there - 1).abs() > _TOLERANCE).any():
            raise InputError(
                f"the operator's adjoint is not its adjoint: ⟨x, AᵀAx⟩ is "
                f"{float(back.sum() / there.sum()):.3g} times ⟨Ax, Ax⟩. "
                "Give td.operators.Linear the forward map alone, and autograd finds the adjoint"
            )


def _scene_shape(given: Any, y: Tensor) -> tuple[int, ...]:
    if not isinstance(given, Linear):
        shape = tuple(given.A_adjoint(y.detach()).shape[2:])
    else:
        shape, dims = given.scene_shape, y.ndim - 2
        # The batch axes may have been given too.
        shape = shape[-dims:] if shape[:-dims] in (y.shape[:2], y.shape[1:2]) else shape
    if not 1 <= len(shape) <= 3:
        raise InputError(f"the operator's scene must have 1 to 3 axes of space, got {shape}")
    return shape


def _checked_maps(given: Any, scene: Tensor, y: Tensor) -> tuple[Map, Map]:
    """The forward map and its adjoint, if they go between these shapes."""
    ours = isinstance(given, Linear)
    forward, adjoint = (given.map, given.adjoint_map) if ours else (given.A, given.A_adjoint)
    for name, function, source, target in (("operator", forward, scene, y), ("adjoint", adjoint, y, scene)):
        if function is None:
            return forward, adjoint_of(forward, scene)
        try:
            found = function(source.detach())
        except RuntimeError as error:
            raise InputError(
                f"the {name} fails on a batch of shape {tuple(source.shape)}: {error}"
            ) from error
        if not isinstance(found, Tensor) or found.shape != target.shape or found.is_complex():
            got = f"{found.dtype} of shape {tuple(found.shape)}" if isinstance(found, Tensor) else repr(found)
            raise InputError(
                f"the {name} must map shape {tuple(source.shape)} to real values of shape "
                f"{tuple(target.shape)}, and gives {got}"
            )
    return forward, adjoint
