"""Saturated lights, which break the linear model of a blur."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._utils.batch import TINY, average
from ..._utils.tracing import readable
from ...core.calibration import Calibration
from ...core.capabilities import Capabilities
from ...core.inputs import prepare_planes
from ...core.method import Method
from ...core.problem import Problem
from ...core.result import Result
from ...core.solver import Solver
from ...core.stacks import Stack
from ...operators import Blur
from ...operators.canvas import Canvas
from ...operators.morphology import dilated, eroded
from ...solvers.poisson import Likelihood

# Values this near the largest count as clipped; JPEG leaves a plateau about that uneven.
_NEAR = 0.96
# A plateau holds more pixels in its top fifth than this fraction of all that are near it. A peak that was
# not clipped thins out towards its top.
_PLATEAU = 0.3
_LEAST_PIXELS = 8
# Where the mean is above this fraction of the largest value, white is the paper or the sky and not a light.
_DARK = 0.65
# A camera's response bends before it clips, so a rim of this many pixels is no more linear than the light.
_RIM = 3
# The solver is not believed at all for a pixel that sent this fraction of its light to hidden ones.
_MOST_LOST = 0.25
# Near a light, no pixel ends darker than the darkest within this many pixels, so no moat is dug round it.
_MOAT = 6


def saturated(observed: Tensor, mask: Tensor) -> Tensor:
    """True at the clipped pixels of `(B, C, H, W)`, in images that are mostly darker than they."""
    observed = observed.detach()
    top = observed.amax((1, 2, 3), keepdim=True)
    near = observed > _NEAR * top
    flat = (observed > (4 + _NEAR) / 5 * top).sum((1, 2, 3), keepdim=True)
    clipped = (flat > _PLATEAU * near.sum((1, 2, 3), keepdim=True)) & (flat >= _LEAST_PIXELS)
    return near & (clipped & (average(observed, mask) < _DARK * top))


class State(NamedTuple):
    """The iterate, and the least misfit that each pixel may report."""

    image: Tensor
    likelihood: Likelihood
    floor: Tensor


class ClippedRichardsonLucy(Solver[State]):
    """Richardson-Lucy for data in which white is 1, and a pixel at white only says "at least this bright".

    After Whyte, Sivic and Zisserman (2014). It keeps the image positive, and so hardly rings round a
    light.
    """

    capabilities = Capabilities(reads_noise=False)
    usual_iterations = 15

    def init(self, problem: Problem) -> State:
        likelihood = Likelihood.of(problem)
        clipped = problem.observed * problem.scale > _NEAR
        return State(likelihood.start(problem), likelihood, clipped.to(problem.mask.dtype) - 1)

    def step(self, problem: Problem, state: State, index: int) -> State:
        likelihood = state.likelihood
        misfit = torch.maximum(likelihood.misfit(problem, state.image), state.floor)
        image = state.image * (1 + problem.blur.adjoint(misfit) * likelihood.gain)
        return state._replace(image=likelihood.floored(image))


def restore_round(solver: nn.Module, images: Stack, lights: Tensor, psf: Tensor, sigma: Tensor) -> Tensor:
    """The solver's result for kernels `(B, k, k)`, kept from ringing round saturated lights."""
    observed, psf = images.observed, psf[:, None]
    if readable(lights) and not lights.any():
        return solver(observed, psf, sigma=sigma, mask=images.mask)
    hidden = hidden_by(lights).to(observed.dtype)
    image = solver(observed, psf, sigma=sigma, mask=images.mask * (1 - hidden))
    return _blended(image, observed, images.mask, hidden, psf, observed.amax((2, 3), keepdim=True))


class RoundLights(Method):
    """`restore_round` for one image `(1, C, H, W)` whose lights are known, in a form that can be tiled.

    Args:
        solver: The solver for the rest of the image.
        white: The largest value of each channel, less any background, as `(C, 1, 1)`.
    """

    def __init__(self, solver: Solver[Any], white: Tensor) -> None:
        super().__init__()
        self.solver, self.iterations, self.boundary = solver, solver.iterations, solver.boundary
        self.capabilities = replace(solver.capabilities, ties_channels=True, ties_only_rgb=False)
        self.white: Tensor
        self.register_buffer("white", white)

    def calibrate(self, y: Tensor, psf: Any, **described: Any) -> Calibration:
        """The solver's, without the lights."""
        return self.solver.calibrate(y, psf, **self._split(y, described)[0])

    def forward(self, y: Tensor, psf: Any, **described: Any) -> Tensor:  # type: ignore[override]
        """The restored image."""
        return self.solve(y, psf, history=False, **described).image

    def solve(self, y: Tensor, psf: Any, **described: Any) -> Result:  # type: ignore[override]
        """The solver's result, with the lights and the scene beside them put in."""
        described, *parts = self._split(y, described)
        result = self.solver.solve(y, psf, **described)
        kernel = result.psf.reshape(1, 1, *result.psf.shape[-2:])
        return replace(result, image=_blended(result.image, *parts, kernel, self.white.to(y)))  # type: ignore[call-arg]

    def _split(self, y: Tensor, described: dict[str, Any]) -> tuple[dict[str, Any], Tensor, Tensor, Tensor]:
        """The solver's keywords with the lights masked; and the light, its mask and the hidden pixels."""
        batch = prepare_planes(y, None, described.get("mask"), described.get("background"))[0]
        observed, mask = batch.signal.reshape(y.shape), batch.mask.expand_as(batch.observed).reshape(y.shape)
        hidden = hidden_by(observed > _NEAR * self.white.amax().to(y)).to(y.dtype)
        return described | {"mask": mask * (1 - hidden) > 0}, observed, mask, hidden


def hidden_by(lights: Tensor) -> Tensor:
    """True at the saturated pixels of any channel, and on their rim."""
    return dilated(lights.any(1, keepdim=True), _RIM)


def _blended(
    image: Tensor, observed: Tensor, mask: Tensor, hidden: Tensor, psf: Tensor, white: Tensor
) -> Tensor:
    """A solver's `image`, which did not see the `hidden` lights and their rim, with those put back.

    They stay as they are: a streak that is only partly undone looks worse than a whole one. The scene beside
    them comes from `ClippedRichardsonLucy`.
    """
    white = white.clamp_min(TINY)
    # A tile may have no valid pixel, which a solver refuses; it then gets the zeros that stand for them.
    mask = mask + (mask.amax((2, 3), keepdim=True) == 0)
    bright = white * ClippedRichardsonLucy()(observed / white, psf, mask=mask > 0)
    bright = torch.minimum(torch.maximum(bright, eroded(observed, _MOAT)), white.amax(-3, keepdim=True))

    canvas = Canvas.around(observed.shape[-2:], psf.shape[-2:], "open")
    lost = canvas.crop(Blur.of(psf[:, 0], canvas.shape).adjoint(canvas.embed(hidden[:, 0])))[:, None]
    blend = torch.maximum(hidden, (lost / _MOST_LOST).clamp(0, 1))
    return image.lerp(bright, _feathered(blend, _RIM)).lerp(observed, _feathered(hidden, 1))


def _feathered(blend: Tensor, reach: int) -> Tensor:
    return functional.avg_pool2d(blend, 2 * reach + 1, 1, reach, count_include_pad=False)
