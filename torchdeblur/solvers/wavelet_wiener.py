"""The wavelet-domain Wiener filter, after another solver."""

import math
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.batch import TINY, average, root, total
from ..core.problem import Problem
from ..core.solver import Options, Solver
from ..core.unrolled import Iterations
from ..operators.canvas import fill
from ..operators.fourier import filtered, laplacian_response
from ..wavelets import Bands, Frame, Undecimated
from .post_filter import PostFilter

# The square of the distance, in pixels, over which the level of the result's noise is averaged.
_REACH = 10.0
# The noise that is added to a pixel of less weight than this grows no further.
_LEAST_WEIGHT = 1e-4
# A scene has a dark field if less than this fraction of its pixels holds noise.
_NOISY_FRACTION = 0.5
# A pixel is unseen if less than this fraction of its light reaches the data.
_UNSEEN = 0.01
_PILOT, _FINAL = Undecimated("haar", 4), Undecimated("db2", 4)


class State(NamedTuple):
    """The inner solver's state, and that of a second run, on the data with more noise added."""

    inner: Any
    probed: Any
    noisier: Problem


class WaveletWiener(PostFilter[State]):
    """A solver whose result is filtered by θ ← θ · θ̃² / (θ̃² + σ²) in a wavelet frame.

    This is the post-filter of the AALR and AAMAPE papers. The pilot θ̃ comes from a threshold in another
    frame. Deconvolved noise is coloured and follows the scene, so σ is measured for each band and place
    by running the solver again with noise added: the whole costs twice the solver.

    Args:
        solver: The solver to filter; by default `RichardsonLucy(acceleration="auto")`. If it stops by
            itself, it is run four times as long (twice, with momentum), where the filtered result is best.
        iterations: By default the solver's.
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`, by default the solver's.

    Shape:
        `(..., *space)` in and out, in 1 to 3 dimensions; see `Solver`.

    References:
        - [Singh, Tiwary and Kim (2008)](https://doi.org/10.1155/2008/365021)

    Examples:
        The PSNR in dB, before and after:

        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, psf = torch.tensor(pywt.data.camera()[100:180, 200:280]) / 255, td.psf.gaussian(1.5)
        >>> blurred, truth = td.simulate.blur(scene, psf), td.simulate.visible(scene, psf)
        >>> y = td.simulate.poisson_noise(blurred, photons=10_000, seed=0)
        >>> [round(float(td.metrics.psnr(image, truth))) for image in (y, td.WaveletWiener()(y, psf))]
        [24, 28]
    """

    def __init__(
        self,
        solver: Solver[Any] | None = None,
        iterations: Iterations | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(solver, iterations, **options)
        self.threshold, self.strength = self.constant(3.3), self.constant(1.0)

    @property
    def longer(self) -> int:
        """Momentum covers the same ground in the root of the steps."""
        plain = getattr(self.solver, "acceleration", "none") == "none"
        return super().longer if plain else math.isqrt(super().longer)

    def init(self, problem: Problem) -> State:
        level = problem.blur.forward(problem.filled())
        deviation = root(problem.noise_model().variance(level) + 1e-3 * problem.sigma.square())
        deviation = deviation / problem.weight.clamp_min(_LEAST_WEIGHT).sqrt()
        noisier = problem._replace(observed=problem.observed + problem.mask * deviation * problem.probe())
        return State(self.solver.initial_state(problem), self.solver.initial_state(noisier), noisier)

    def initial_state(self, problem: Problem) -> State:
        """The inner solver takes any first estimate."""
        return self.init(problem)

    def step(self, problem: Problem, state: State, index: int) -> State:
        inner = self.solver.step(problem, state.inner, index)
        return State(inner, self.solver.step(state.noisier, state.probed, index), state.noisier)

    def estimate(self, problem: Problem, state: State) -> Tensor:
        image = _tamed(problem, self.solver.estimate(problem, state.inner))
        noise = _tamed(problem, self.solver.estimate(state.noisier, state.probed)) - image
        seen = (problem.scene_weight > 0).to(image.dtype)
        local = filtered(noise.square(), 1 / (1 + _REACH * laplacian_response(noise)).square())
        local = local.relu() + 1e-3 * average(noise.square(), seen) + 1e-14
        weight, space = (seen / local).unsqueeze(1), tuple(range(2, image.ndim + 1))
        # A dark field holds no noise, and would dilute each band's mean noise.
        noisy = total(noise.square() * seen / local) / _NOISY_FRACTION
        pixels = torch.minimum(total(seen), noisy).clamp_min(1).unsqueeze(1)

        def variances(frame: Frame) -> list[Tensor]:
            energies = [
                (band.square() * weight).sum(space, keepdim=True) for band in frame.analyse(noise).details
            ]
            return [energy / pixels * local.unsqueeze(1) + TINY for energy in energies]

        bands, kept = _PILOT.analyse(image), []
        for band, variance in zip(bands.details, variances(_PILOT), strict=True):
            # A steep sigmoid for the hard threshold, whose jump would leave the threshold no gradient.
            excess = (band.square() + TINY).log() - (variance * self.threshold(image).square()).log()
            kept.append(band * torch.sigmoid(3 * excess))
        pilot = _FINAL.analyse(_PILOT.synthesise(Bands(tuple(kept), bands.coarse), problem.canvas.shape))
        bands, kept = _FINAL.analyse(image), []
        for band, guess, variance in zip(bands.details, pilot.details, variances(_FINAL), strict=True):
            kept.append(band * guess.square() / (guess.square() + self.strength(image) * variance))
        return _FINAL.synthesise(Bands(tuple(kept), bands.coarse), problem.canvas.shape)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        return self.solver.record(problem, state.inner)


def _tamed(problem: Problem, image: Tensor) -> Tensor:
    """`image`, with no unseen pixel brighter than its surroundings and the mean together.

    Nothing holds a solver there, and the coarse bands would spread what it made up into the frame.
    """
    lit = problem.blur.adjoint(problem.mask) * problem.blur.gain > _UNSEEN
    ceiling = fill(image, lit.to(image.dtype)) + problem.mean.abs()
    return torch.where(lit, image, torch.minimum(image, ceiling))
