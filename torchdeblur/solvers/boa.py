"""Wavelet deconvolution by bound optimisation."""

from typing import Literal, NamedTuple, Unpack

import torch
from torch import Tensor, nn

from .._utils.batch import TINY, apply, probe, total
from .._utils.checks import one_of
from ..core.batch import Batch
from ..core.calibration import Calibration
from ..core.capabilities import Capabilities
from ..core.problem import Problem
from ..core.solver import Options, Solver
from ..core.stopping import Stop, require_values
from ..core.unrolled import Iterations
from ..operators.fourier import filtered
from ..operators.protocol import boost, scene_power
from ..priors.shrinkage import Garrote, GeneralisedGaussian, ShrinkageRule
from ..wavelets import Bands, DualTree, Frame, Orthogonal, Undecimated
from .completion import Completion, first_estimate, relative_noise

# The Wiener start takes the scene for white noise of this fraction of the data's variance.
_START_VARIANCE = 0.26
# Keeps the accelerated step from blowing up the borders of an image with almost no noise.
_EXTRA_NOISE = 0.003
# A level has at most this many bands: those of a volume.
_BANDS = 7


class State(NamedTuple):
    """The image, its coefficients, the damping of the accelerated step, and each band's noise."""

    image: Tensor
    bands: Bands
    damping: Tensor | None
    sigmas: tuple[Tensor, ...]


class BOA(Solver[State]):
    """Bound optimisation under a wavelet prior: θ ← shrink(θ + WᵀHᵀ(y − HWθ)), from a Wiener estimate.

    After Figueiredo and Nowak (2005). The history's `"objective"` is the weighted ‖y − HWθ‖² − 2σ² log p(θ).

    Args:
        iterations: By default 30 accelerated steps, or 30 to 2500 plain ones: the less noise, the more.
        prior: `"garrote"`, `"laplace"`, `"gaussian"`, `"ggd"` (generalised Gaussian), or a rule of your
            own; see `td.priors.ShrinkageRule`.
        p: The exponent of `"ggd"`, in (0, 2].
        tau: The weight of every prior but the garrote; see `td.priors.GeneralisedGaussian`.
        wavelet: An orthogonal wavelet's PyWavelets name. The dual tree has filters of its own.
        transform: `"undecimated"`, `"orthogonal"`, or `"dual-tree"`, which is 2-D.
        levels: The levels of the transform. The coarse band is not shrunk.
        acceleration: `"none"` is the paper's iteration, which never raises its objective. `"auto"` puts
            a Wiener filter in the place of Hᵀ, raises each band's threshold by as much as its step has
            grown, and draws θ a little towards Wᵀx, so that the result converges instead of fitting noise.
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`; see `Solver`. `learnable`
            gives a threshold for each step and band.

    Shape:
        `(..., *space)` in and out, in 1 to 3 dimensions; see `Solver`.

    References:
        - Figueiredo and Nowak (2005),
          [A bound optimization approach to wavelet-based image deconvolution](https://scholar.google.com/scholar?q=A+bound+optimization+approach+to+wavelet-based+image+deconvolution)

    Examples:
        The PSNR in dB, before and after:

        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, psf = torch.tensor(pywt.data.camera()[100:180, 200:280]) / 255, td.psf.box(5)
        >>> blurred, truth = td.simulate.blur(scene, psf), td.simulate.visible(scene, psf)
        >>> y = td.simulate.gaussian_noise(blurred, sigma=0.005, seed=0)
        >>> [round(float(td.metrics.psnr(image, truth))) for image in (y, td.BOA()(y, psf))]
        [24, 31]
    """

    usual_iterations = 30
    capabilities = Capabilities(margin=4, family="wavelet")

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        prior: Literal["garrote", "laplace", "gaussian", "ggd"] | nn.Module | ShrinkageRule = "garrote",
        p: float = 0.7,
        tau: float | None = None,
        wavelet: str = "haar",
        transform: Literal["undecimated", "orthogonal", "dual-tree"] = "undecimated",
        levels: int = 4,
        acceleration: Literal["none", "auto"] = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, **options)
        self.prior, self.p, self.tau, self.wavelet, self.levels = prior, p, tau, wavelet, levels
        self.transform = one_of("transform", transform, ("undecimated", "orthogonal", "dual-tree"))
        self.acceleration = one_of("acceleration", acceleration, ("none", "auto"))
        if isinstance(prior, str) or not callable(prior):
            one_of("prior", prior, ("garrote", "laplace", "gaussian", "ggd"))
            general = GeneralisedGaussian({"laplace": 1, "gaussian": 2}.get(str(prior), p), tau)
            self.named_rule = Garrote() if prior == "garrote" else general
        kind = Undecimated if transform == "undecimated" else Orthogonal
        self.frame: Frame = DualTree(levels) if transform == "dual-tree" else kind(wavelet, levels)
        self.thresholds = self.constant(1.0, each_step=True, shape=(levels, _BANDS))
        if acceleration == "auto":
            self.damping = self.constant(0.8)
            self.pull = self.constant(0.06, each_step=True)

    @property
    def rule(self) -> ShrinkageRule:
        """The shrinkage rule."""
        return self.named_rule if isinstance(self.prior, str) else self.prior

    def stop(self, batch: Batch, calibration: Calibration) -> Stop | None:
        if self.acceleration == "auto":
            return None
        require_values(batch)
        # The plain iteration peaks sooner the more noise there is. This fits the paper's four cases.
        noise = (calibration.sigma / (calibration.variance + calibration.sigma.square()).sqrt()).detach()
        return Stop((2.2 / noise**1.5).clamp(30, 2500).long().flatten(), None, "noise level")

    def init(self, problem: Problem) -> State:
        noise, data = relative_noise(problem), first_estimate(problem)
        weight = noise.square() / _START_VARIANCE
        if isinstance(data, Completion):
            image = data.mean + problem.blur.boosted_adjoint(data.data, weight) / (1 + weight)
        else:
            image = data.scene(problem)
        bands, sigma = self.frame.analyse(image), problem.sigma.unsqueeze(1)
        if self.acceleration == "none":
            return State(image, bands, None, (sigma,) * self.levels)
        damping = self.damping(noise) * (noise + _EXTRA_NOISE)
        # A rule's σ² goes with the length of the step, which is the mean boost over the band.
        white = probe(image)
        boosted = filtered(white, boost(scene_power(problem.blur), damping).sqrt())
        pairs = zip(self.frame.analyse(boosted).details, self.frame.analyse(white).details, strict=True)
        sigmas = tuple(
            sigma * (_energy(new, image.ndim) / _energy(old, image.ndim)).sqrt() for new, old in pairs
        )
        return State(image, bands, damping, sigmas)

    def warm_start(self, problem: Problem, state: State, image: Tensor) -> State:
        return state._replace(image=image, bands=self.frame.analyse(image))

    def step(self, problem: Problem, state: State, index: int) -> State:
        residual = problem.residual(state.image)
        if state.damping is None:
            move, kept = problem.blur.adjoint(residual), residual.new_ones(())
        else:
            pull = self.pull(residual, index).clamp_max(1)
            move, kept = problem.blur.boosted_adjoint(residual, state.damping) + pull * state.image, 1 - pull
        moved = apply(lambda new, old: torch.addcmul(new, old, kept), self.frame.analyse(move), state.bands)
        details = []
        for level, (new, old) in enumerate(zip(moved.details, state.bands.details, strict=True)):
            gain, sigma = self._scaling(state, level, index)
            size = self._size(new)
            shrunk = self.rule(size / gain, sigma, self._size(old) / gain) * gain
            details.append(new * (shrunk / size).unsqueeze(2) if self.transform == "dual-tree" else shrunk)
        bands = Bands(tuple(details), moved.coarse)
        return state._replace(image=self.frame.synthesise(bands, problem.canvas.shape), bands=bands)

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        penalty = getattr(self.rule, "penalty", None)
        if penalty is None:
            return {}
        objective = problem.misfit(state.image).flatten()
        for level, details in enumerate(state.bands.details):
            gain = self.frame.gain(level, state.image.ndim - 1)
            each = penalty(self._size(details) / gain, problem.sigma.unsqueeze(1))
            objective = objective + gain**2 * total(each).flatten()
        return {"objective": objective}

    def _scaling(self, state: State, level: int, index: int) -> tuple[float, Tensor]:
        """What brings a level to the scale of an orthogonal transform, and the σ of each of its bands."""
        dims, factor = state.image.ndim - 1, self.thresholds(state.image, index)
        if factor.ndim:
            factor = factor[level, : state.bands.details[level].shape[1]].reshape(-1, *[1] * dims)
        return self.frame.gain(level, dims), state.sigmas[level] * factor

    def _size(self, details: Tensor) -> Tensor:
        """What a rule sees: real coefficients as they are, and complex ones by magnitude."""
        return (details.square().sum(2) + 1e-20).sqrt() if self.transform == "dual-tree" else details


def _energy(details: Tensor, axes: int) -> Tensor:
    """The sum of squares of each band, shaped to broadcast against the bands of images with `axes` axes."""
    return (details.square().flatten(2).sum(2) + TINY).reshape(*details.shape[:2], *[1] * (axes - 1))
