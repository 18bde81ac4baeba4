"""Deconvolution with any denoiser as the prior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, Unpack

import torch
from torch import Tensor, nn

from .._utils.batch import TINY, average, largest, root
from .._utils.checks import flag, one_of, positive
from .._utils.errors import InputError, InputTypeError
from ..core.batch import Batch
from ..core.calibration import LEAST_NOISE, Calibration
from ..core.capabilities import Capabilities
from ..core.problem import Problem
from ..core.proximal import data_prox
from ..core.solver import Options, Solver
from ..core.stopping import Stop, cross_validate
from ..core.unrolled import Iterations
from ..priors.denoiser import Denoiser
from ..priors.variational import HessianDenoiser
from ..priors.white_noise import WhiteNoiseDenoiser
from .poisson import Likelihood
from .splitting import INNER_STEPS, denoised, evaluating, pooled, progress_at, span_of

# Under Gaussian noise: the prior's weight, and the fraction of ADMM's multiplier that is carried over. They
# suit networks and convex penalties alike, within 0.3 dB.
_WEIGHT, _MEMORY = 0.35, 0.5
# Under Poisson noise: the first level as a multiple of the noise, its factor at each step, and the momentum.
_FIRST_LEVEL, _DECAY, _MOMENTUM = 1.0, 0.92, 0.85
# The root of a pixel stays above this fraction of the mean's, from where it can grow again.
_LEAST_ROOT = 1e-3


class State(NamedTuple):
    """The image, and what the steps carry.

    Attributes:
        image: The denoised scene.
        carried: What the denoiser last removed or, under Poisson noise, the last change of √image.
        sigma: The noise of what is denoised.
        black: The value that the denoiser sees as 0.
        span: From there to the value that it sees as 1.
        likelihood: The Poisson likelihood; `None` under Gaussian noise.
    """

    image: Tensor
    carried: Tensor
    sigma: Tensor
    black: Tensor
    span: Tensor
    likelihood: Likelihood | None = None


class PlugAndPlay(Solver[State]):
    """Plug-and-play deconvolution: a step towards the data and a denoiser in turn, at a falling noise level.

    Under Gaussian noise it is half-quadratic splitting, and the level falls from the image's contrast to its
    noise (Zhang et al., 2021). Under Poisson noise each step is Richardson and Lucy's, and the denoiser gets
    the square root of the image, whose noise is even. There the level falls by 8% a step, so the count sets
    the regularisation, and `"auto"` finds it by cross-validation, whatever the denoiser's strength.

    Args:
        denoiser: Any `denoiser(x, sigma)`, a module or a function, for x `(B, C, *space)` in about [0, 1] and
            sigma `(B,)`. DeepInverse's models have that call. By default `td.priors.HessianDenoiser()`.
        iterations: A number of steps, or `"auto"`: 12 under Gaussian noise.
        noise: `"poisson"` for photon counts, in any units. The result is then not negative.
        weight: A factor on the weight of the prior. A larger one smooths more.
        channelwise: Show the denoiser each channel as a grey image. By default that is done if it has a true
            attribute of this name, as ours do. Otherwise C is the last of several batch axes, or a lone one
            of length 3.
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`; see `Solver`. `learnable` adds
            each step's weight and level to the denoiser's own parameters.

    Shape:
        `(..., *space)` in and out, in as many dimensions as the denoiser takes; see `Solver`.

    References:
        - [Venkatakrishnan, Bouman and Wohlberg (2013)](https://doi.org/10.1109/GlobalSIP.2013.6737048)
        - [Zhang et al. (2021)](https://arxiv.org/abs/2008.13751)

    Examples:
        The PSNR in dB, before and after:

        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, psf = torch.tensor(pywt.data.camera()[100:180, 200:280]) / 255, td.psf.disk(3)
        >>> blurred, truth = td.simulate.blur(scene, psf), td.simulate.visible(scene, psf)
        >>> y = td.simulate.gaussian_noise(blurred, sigma=0.005, seed=0)
        >>> x = td.PlugAndPlay(td.priors.TVDenoiser())(y, psf)
        >>> [round(float(td.metrics.psnr(image, truth))) for image in (y, x)]
        [24, 29]
    """

    usual_iterations = 12
    capabilities = Capabilities(margin=4, takes_weight=True)

    def __init__(
        self,
        denoiser: nn.Module | Callable[[Tensor, Tensor], Tensor] | None = None,
        iterations: Iterations = "auto",
        *,
        noise: Literal["gaussian", "poisson"] = "gaussian",
        weight: float = 1.0,
        channelwise: bool | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, **options)
        if denoiser is not None and (isinstance(denoiser, type) or not callable(denoiser)):
            raise InputTypeError(f"denoiser must be callable as denoiser(x, sigma), got {denoiser!r}")
        self.denoiser = HessianDenoiser() if denoiser is None else denoiser
        self.noise = one_of("noise", noise, ("gaussian", "poisson"))
        self.weight = self.constant(positive("weight", weight), each_step=True)
        self.channelwise = None if channelwise is None else flag("channelwise", channelwise)
        apart = getattr(self.denoiser, "channelwise", False) if channelwise is None else channelwise
        self.ties_channels = not apart
        if noise == "poisson":
            # By then the level is a millionth of the noise.
            self.cap = 160
            self.capabilities = replace(self.capabilities, short_margins=True, family="filtered")
        else:
            self.level = self.constant(1.0, each_step=True)

    def stop(self, batch: Batch, calibration: Calibration) -> Stop | None:
        return cross_validate(self, batch, calibration, self.cap) if self.noise == "poisson" else None

    def init(self, problem: Problem) -> State:
        if self.noise == "gaussian":
            image = problem.filled()
            sigma = torch.maximum(problem.sigma, LEAST_NOISE * span_of(problem, image))
            black = -_peak(problem, -image)
            return State(image, torch.zeros_like(image), sigma, black, _peak(problem, image) - black)
        likelihood = Likelihood.of(problem)
        image = likelihood.start(problem)
        # The square root turns a variance of σ² · x / mean into σ² / (4 · mean).
        mean = average((problem.observed + problem.background).relu(), problem.weight)
        sigma = problem.sigma / (2 * root(mean * problem.blur.gain))
        span = root(_peak(problem, image))
        return State(image, torch.zeros_like(image), sigma, torch.zeros_like(span), span, likelihood)

    def warm_start(self, problem: Problem, state: State, image: Tensor) -> State:
        return state._replace(image=image if state.likelihood is None else state.likelihood.positive(image))

    def step(self, problem: Problem, state: State, index: int) -> State:
        if state.likelihood is None:
            return self._splitting_step(problem, state, index)
        return self._poisson_step(problem, state, state.likelihood, index)

    def _splitting_step(self, problem: Problem, state: State, index: int) -> State:
        done = progress_at(index, self.steps)
        first, last = (pooled(problem, level / state.span) for level in (problem.contrast, state.sigma))
        level = first * (last / first) ** done
        coupling = _WEIGHT * self._weight(problem, index) * (state.sigma / (level * state.span)).square()
        carried = _MEMORY * state.carried
        fitted = data_prox(problem, state.image - carried, coupling, 1.0, INNER_STEPS) + carried
        image = self._denoised(problem, state, fitted, level * self.level(level, index))
        return state._replace(image=image, carried=fitted - image)

    def _poisson_step(self, problem: Problem, state: State, likelihood: Likelihood, index: int) -> State:
        before = root(state.image)
        ahead = torch.maximum(before + min(_MOMENTUM, index / (index + 3)) * state.carried, before / 2)
        fitted = ahead * root((1 + likelihood.change(problem, ahead.square())).relu())
        level = _FIRST_LEVEL * _DECAY**index * pooled(problem, state.sigma / state.span)
        after = self._denoised(problem, state, fitted, level * self._weight(problem, index))
        after = torch.maximum(after, _LEAST_ROOT * root(likelihood.mean))
        # Smoothing the root lowers the mean of its square.
        image = likelihood.with_flux(after.square(), likelihood.flux(fitted.square()))
        return state._replace(image=image, carried=root(image) - before)

    def _weight(self, problem: Problem, index: int) -> Tensor:
        weight = self.weight(problem.sigma, index)
        return (
            weight
            if problem.regularisation is None
            else weight * problem.regularisation / self.weight.setting
        )

    def _denoised(self, problem: Problem, state: State, image: Tensor, level: Tensor) -> Tensor:
        def denoise(samples: Tensor) -> Tensor:
            return self._call(problem.by_image(samples), problem.by_image(level)[:, 0].flatten()).flatten(
                0, 1
            )

        return state.black + state.span * denoised(
            denoise, (image - state.black) / state.span, problem, self.boundary
        )

    def _call(self, x: Tensor, sigma: Tensor) -> Tensor:
        """The denoiser's result. A network of the caller's computes in the type of its weights."""
        denoiser, dtype = self.denoiser, x.dtype
        if isinstance(denoiser, WhiteNoiseDenoiser):
            # These would read `(B,)` along the planes of a volume that has B of them.
            sigma = sigma.reshape(-1, *[1] * (x.ndim - 1))
        elif isinstance(denoiser, nn.Module) and not isinstance(denoiser, Denoiser):
            dtype = next((weight.dtype for weight in denoiser.parameters() if weight.ndim > 1), dtype)
        with evaluating(denoiser):
            result = denoiser(x.to(dtype), sigma.to(dtype))
        if not isinstance(result, Tensor) or result.shape != x.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"the denoiser must return a tensor of the shape {tuple(x.shape)}, got {found}")
        return result.to(x.dtype)


def _peak(problem: Problem, image: Tensor) -> Tensor:
    """The largest value of each image, and at least zero. Its channels share it, and so keep their colour."""
    each = largest(image * (problem.scene_weight > 0)).relu() + TINY
    if problem.channels == 1:
        return each
    return problem.by_sample(problem.by_image(each * problem.scale).amax(1, keepdim=True)) / problem.scale
