"""Saturated lights, which break the linear model of a blur."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._utils.batch import average
from ..._utils.tracing import readable
from ...core.capabilities import Capabilities
from ...core.problem import Problem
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
    """Richardson-Lucy for which a pixel at the top of its range only says "at least this bright".

    After Whyte, Sivic and Zisserman (2014). It keeps the image positive, and so hardly rings round a
    light.
    """

    capabilities = Capabilities(reads_noise=False)
    usual_iterations = 15

    def init(self, problem: Problem) -> State:
        likelihood = Likelihood.of(problem)
        clipped = problem.observed > _NEAR * problem.observed.amax((1, 2), keepdim=True)
        return State(likelihood.start(problem), likelihood, clipped.to(problem.mask.dtype) - 1)

    def step(self, problem: Problem, state: State, index: int) -> State:
        likelihood = state.likelihood
        misfit = torch.maximum(likelihood.misfit(problem, state.image), state.floor)
        image = state.image * (1 + problem.blur.adjoint(misfit) * likelihood.gain)
        return state._replace(image=likelihood.floored(image))


def restore_round(solver: nn.Module, images: Stack, lights: Tensor, psf: Tensor, sigma: Tensor) -> Tensor:
    """The solver's result for kernels `(B, k, k)`, kept from ringing round saturated lights.

    The solver does not see the lights or their rim, which stay as they are: a streak that is only partly
    undone looks worse than a whole one. The scene beside them comes from `ClippedRichardsonLucy`.
    """
    observed, psf = images.observed, psf[:, None]
    if readable(lights) and not lights.any():
        return solver(observed, psf, sigma=sigma, mask=images.mask)
    hidden = dilated(lights.any(1, keepdim=True), _RIM).to(observed.dtype)
    image = solver(observed, psf, sigma=sigma, mask=images.mask * (1 - hidden))
    bright = ClippedRichardsonLucy()(observed, psf, mask=images.mask)
    bright = torch.minimum(
        torch.maximum(bright, eroded(observed, _MOAT)), observed.amax((1, 2, 3), keepdim=True)
    )

    canvas = Canvas.around(observed.shape[-2:], psf.shape[-2:], "open")
    lost = canvas.crop(Blur.of(psf[:, 0], canvas.shape).adjoint(canvas.embed(hidden[:, 0])))[:, None]
    blend = torch.maximum(hidden, (lost / _MOST_LOST).clamp(0, 1))
    return image.lerp(bright, _feathered(blend, _RIM)).lerp(observed, _feathered(hidden, 1))


def _feathered(blend: Tensor, reach: int) -> Tensor:
    return functional.avg_pool2d(blend, 2 * reach + 1, 1, reach, count_include_pad=False)
