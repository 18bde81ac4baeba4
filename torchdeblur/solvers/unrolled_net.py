"""Plug-and-play by half-quadratic splitting, unrolled and trained end to end."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.checks import flag, one_of, whole_number
from .._utils.errors import InputError
from .._utils.limits import MOST_ITERATIONS
from ..core.calibration import LEAST_NOISE
from ..core.capabilities import Capabilities
from ..core.problem import Problem
from ..core.proximal import data_prox, scaled_data_prox
from ..core.settings import Constant
from ..core.solver import Options, Solver
from ..core.unrolled import Iterations
from ..noise import NoiseModel
from ..priors.denoiser import Denoiser
from .splitting import INNER_STEPS, denoised, evaluating, pooled, progress_at, span_of
from .square_root import SquareRoot

# The shipped checkpoint.
NETWORK = "unrolled"
# Keeps the darkest pixels of a photon-limited image from being fitted exactly.
_LEAST_VARIANCE = 0.2


class State(NamedTuple):
    """The denoised image, the last data step's result, and the data's statistics; all under any `curve`."""

    image: Tensor
    fitted: Tensor
    mean: Tensor
    sigma: Tensor
    model: NoiseModel | None
    contrast: Tensor
    curve: SquareRoot | None


class UnrolledNet(Solver[State]):
    """Plug-and-play steps z ← argmin ‖√W (Hz − y)‖² + μₖ ‖z − x‖², x ← denoise(z, levelₖ).

    The level falls geometrically from the image's contrast to its noise, and μₖ goes with
    σ² / levelₖ² (Zhang et al., 2021). A new one is untrained: `td.load("unrolled")` gives the shipped
    weights, for grey and colour. Like any network it can invent plausible detail, so it is for pictures,
    not measurements.

    Args:
        iterations: The number of steps; `stages` by default, for which the weights were trained.
        denoiser: A `td.priors.Denoiser`, or any module with its call.
        colour: Whether a last batch axis of length 3 is red, green and blue, which a colour denoiser
            restores together. Set it to False for three planes that are not one picture.
        noise: `"poisson"` weighs each pixel of the data step by its own variance. `"camera"` is for
            linear light or photon counts: the steps work on their square root, and `sigma` is the noise at
            the mean level.
        stages: How many steps have a schedule of their own. A run of another length stretches it.
        inner_steps: The steps of conjugate gradients in each data step. A colour denoiser does as much work
            on one plane as on three, so a plane by itself takes three times as many.
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`; see `Solver`. The denoiser's
            weights are always parameters; `learnable` adds the schedule.

    Shape:
        `(..., *space)` in and out, in the denoiser's 2 or 3 dimensions; see `Solver`.

    References:
        - [Zhang et al. (2021)](https://arxiv.org/abs/2008.13751)

    Examples:
        The PSNR in dB, before and after:

        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, psf = torch.tensor(pywt.data.camera()[100:180, 200:280]) / 255, td.psf.disk(3)
        >>> blurred, truth = td.simulate.blur(scene, psf), td.simulate.visible(scene, psf)
        >>> y = td.simulate.gaussian_noise(blurred, sigma=0.005, seed=0)
        >>> x = td.load("unrolled")(y, psf).detach()
        >>> [round(float(td.metrics.psnr(image, truth))) for image in (y, x)]
        [24, 31]
    """

    usual_iterations = 8
    capabilities = Capabilities(margin=4, reach=32, ties_only_rgb=True, family="network")

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        denoiser: torch.nn.Module | None = None,
        colour: bool = True,
        noise: Literal["gaussian", "poisson", "camera"] = "gaussian",
        stages: int = usual_iterations,
        inner_steps: int = INNER_STEPS,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, **options)
        self.colour = flag("colour", colour)
        self.denoiser = Denoiser() if denoiser is None else denoiser
        self.noise = one_of("noise", noise, ("gaussian", "poisson", "camera"))
        self.usual_iterations = self.stages = whole_number("stages", stages, most=MOST_ITERATIONS)
        self.inner_steps = whole_number("inner_steps", inner_steps, most=MOST_ITERATIONS)
        each = {"learnable": self.learnable, "steps": self.stages}
        self.level = Constant(1.0, **each)  # type: ignore[arg-type]
        self.coupling = Constant(0.23, **each)  # type: ignore[arg-type]
        self.progress = Constant(0.0, positive=False, **each)  # type: ignore[arg-type]
        self.memory = Constant(0.0, positive=False, **each)  # type: ignore[arg-type]

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("denoiser", "colour") and hasattr(self, "denoiser"):
            self.ties_channels = self.colour and getattr(self.denoiser, "channels", 1) == 3
        elif name == "noise":
            self.capabilities = replace(
                self.capabilities, family="camera" if value == "camera" else "network"
            )

    def compile(self, **options: Any) -> None:
        """Compile the denoiser, which is nearly all of a step. Each step turns the image in its own way."""
        self.denoiser.compile(**options)

    def init(self, problem: Problem) -> State:
        if (dims := getattr(self.denoiser, "dims", 2)) != len(problem.canvas.shape):
            raise InputError(
                f"this UnrolledNet restores {dims}-D images, got a {len(problem.canvas.shape)}-D PSF; "
                "use TotalVariation or a Poisson solver, or train one round td.priors.Denoiser(dims=3)"
            )
        image, mean, sigma = problem.filled(), problem.mean, problem.sigma
        model = problem.noise_model() if self.noise == "poisson" else None
        contrast, span = _pooled(problem, problem.contrast), _pooled(problem, span_of(problem, image))
        curve = None
        if self.noise == "camera":
            # A normalised sample has a mean of a half, and σ is the noise at that level.
            own = torch.full_like(mean, 0.5)
            curve = SquareRoot(_pooled(problem, own))
            image, mean, sigma = (
                curve.encode(image),
                curve.encode(mean),
                sigma / curve.variance_gain(own).sqrt(),
            )
            contrast, span = curve.rise(contrast), curve.rise(span)
        sigma = torch.maximum(sigma, LEAST_NOISE * span)
        return State(image, image, mean, sigma, model, contrast, curve)

    def warm_start(self, problem: Problem, state: State, image: Tensor) -> State:
        image = image if state.curve is None else state.curve.encode(image)
        return state._replace(image=image, fitted=image)

    def step(self, problem: Problem, state: State, index: int) -> State:
        done = progress_at(index, self.steps)
        stage, sigma = round(done * (self.stages - 1)), state.sigma
        fall = _pooled(problem, sigma) / state.contrast
        level = state.contrast * fall ** (done + self.progress(sigma, stage))
        coupling = self.coupling(sigma, stage) * (sigma / level).square()

        # Carrying over a fraction of what the denoiser removed is ADMM's multiplier, with a learned weight.
        carried = self.memory(sigma, stage) * (state.fitted - state.image)
        fitted = self._data_step(problem, state, state.image - carried, coupling) + carried
        # Without the mean, the denoiser sees the same image whatever its offset.
        # With no level either, it returns a constant image exactly.
        varied = pooled(problem, problem.variance / (problem.variance + 1e-12))
        level = level * self.level(sigma, stage) * varied
        denoise = partial(self._denoise, problem, level=level, index=index)
        with evaluating(self.denoiser):
            image = denoised(denoise, fitted - state.mean, problem, self.boundary)
        return state._replace(image=state.mean + image, fitted=fitted)

    def estimate(self, problem: Problem, state: State) -> Tensor:
        return state.image if state.curve is None else state.curve.decode(state.image)

    def _data_step(self, problem: Problem, state: State, image: Tensor, coupling: Tensor) -> Tensor:
        steps = self.inner_steps * max(getattr(self.denoiser, "channels", 1) // problem.channels, 1)
        if (curve := state.curve) is not None:
            light, freedom = curve.decode(image), curve.variance_gain(self.estimate(problem, state))
            return curve.encode(scaled_data_prox(problem, light, coupling, freedom, steps))
        relative_variance: Tensor | float = 1.0
        if state.model is not None:
            variance = state.model.variance(problem.blur.forward(state.image))
            relative_variance = (variance / problem.sigma.square()).clamp_min(_LEAST_VARIANCE)
        return data_prox(problem, image, coupling, relative_variance, steps)

    def _denoise(self, problem: Problem, image: Tensor, level: Tensor, index: int) -> Tensor:
        """Each step sees the image turned another way, which averages out the network's own errors."""
        flips = [axis for bit, axis in ((1, -2), (2, -1)) if index >> bit & 1]
        turned = (image.mT if index % 2 else image).flip(flips)
        if problem.channels == 1:
            turned = self.denoiser(turned, level)
        else:
            unit = _units(problem)
            colours, level = problem.by_image(turned) * unit, (problem.by_image(level) * unit)[:, 0]
            turned = problem.by_sample(self.denoiser(colours, level) / unit)
        return turned.flip(flips).mT if index % 2 else turned.flip(flips)


def _units(problem: Problem) -> Tensor:
    """What brings an image's normalised channels to one scale, `(images, channels, 1, 1)`."""
    scale = problem.by_image(problem.scale)
    return scale / scale.amax(1, keepdim=True)


def _pooled(problem: Problem, values: Tensor) -> Tensor:
    """`pooled`, with the channels on one scale."""
    return pooled(problem, values, _units(problem) if problem.channels > 1 else 1.0)
