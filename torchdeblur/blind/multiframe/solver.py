"""Multi-frame blind deconvolution."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.fft import irfft2, rfft2

from ..._utils.batch import root, total
from ..._utils.checks import flag, one_of, per_axis, positive, whole_number
from ..._utils.errors import InputError, InputTypeError
from ...core.call import Call, Callback, Run, Setup
from ...core.capabilities import Capabilities
from ...core.result import Result
from ...core.settings import Constant
from ...core.stacks import Stack, prepare_stack
from ...core.unrolled import Iterations, Unrolled
from ...operators.canvas import Boundary
from ...operators.centred import resized
from ...priors.local_laplace import LocalLaplaceDenoiser
from ...priors.lpa_ici import LPAICI
from . import fourier, joint
from .burst import Burst, Registration, Weights, build_problem
from .frames import five_axes, frame_psfs, frame_sigmas, like_frame, stacked
from .passes import until_converged
from .planes import transfers, translated
from .support import cropped, drift, impulse

State = joint.State | fourier.State
_SCHEMES: dict[str, Any] = {"joint": joint, "fourier": fourier}

# A shift of up to this fraction of `psf_size` is left to the PSFs, which the joint scheme gives that much
# more room on each side: registration cannot place the middle of a shaken frame more closely.
_SLACK = 0.2
# Frames are registered on detail of this fraction of `psf_size`, and of at least a pixel.
_DETAIL = 0.12


@dataclass(frozen=True)
class BurstResult(Result):
    """A `Result` with each frame's position: frame t is `psf[t] ∗ image`, moved by `shift[t]`.

    Attributes:
        shift: Whole pixels down and across, `(B, T, 2)`. It is zero for a frame whose PSF holds its shift.

    Examples:
        >>> import pywt.data, torch, torchdeblur as td
        >>> scene = torch.tensor(pywt.data.camera()) / 255
        >>> frames = torch.stack([scene[100:164, 200:264], scene[90:154, 205:269]])
        >>> td.MultiFrameBlind(1).solve(frames, torch.ones(1, 1)).shift
        tensor([[ 0,  0],
                [10, -5]])
    """

    shift: Tensor = field(kw_only=True)


class MultiFrameBlind(Unrolled[Burst, State]):
    """One sharp image, and each frame's PSF, from differently blurred frames yᵢ = pᵢ ∗ x + noise.

    Both schemes minimise Σ‖pᵢ∗x − yᵢ‖²/σᵢ² + Q(x) + R(p) + γ Σ βᵢⱼ‖pᵢ∗yⱼ − pⱼ∗yᵢ‖² over PSFs that are
    non-negative and sum to 1. The last term vanishes for the true PSFs, whatever the image.

    Args:
        iterations: How many times the PSFs and the image are updated. `"auto"` runs the joint scheme
            in passes of 10, 20 and 40 until the PSFs stop changing; with a `psf` or a `guess`, for 10. The
            Fourier scheme takes 100.
        psf_size: The side, or the shape, of the PSFs. It must cover the largest blur.
        scheme: `"joint"` puts total variation on the image and solves for all PSFs together, after
            Šroubek and Milanfar (2012). `"fourier"` is Rabbani's: Newton steps at each frequency, LPA-ICI
            on the PSFs and dual-tree shrinkage on the image. It rings on thin trails of shake.
        image_weight: A factor on the scheme's weight for Q. More gives a smoother image.
        psf_weight: A factor on its weight for R.
        cross_weight: A factor on its weight γ for the cross-channel term.
        relaxation: The Fourier scheme's step, as a fraction of Newton's.
        image_denoiser: The Fourier scheme's filter for the image: a module that maps `(..., H, W)` to the
            same, `True` for a `LocalLaplaceDenoiser`, or `False` for none.
        psf_denoiser: Its filter for the PSFs, likewise; `True` for `LPAICI`.
        register: Whether to take shifts of up to a third of the frame out first.
        boundary: `"open"`: the scene goes on outside the frames. `"periodic"`: it wraps round.
        learnable: Make the weights parameters, with one value for each step if `iterations` is a number.
        recompute: Recompute the steps in the backward pass instead of storing them.

    Shape:
        Frames `(B, T, C, H, W)` give an image `(B, C, H, W)` and PSFs `(B, T, h, w)`; see `solve`.

    References:
        - [Šroubek and Milanfar (2012)](https://doi.org/10.1109/TIP.2011.2175740)
        - Rabbani,
          [Deblurring of ultrasonic images based on iterative gradient algorithm](https://scholar.google.com/scholar?q=Deblurring+of+ultrasonic+images+based+on+iterative+gradient+algorithm)

    Examples:
        >>> import pywt.data, torch, torchdeblur as td
        >>> scene = torch.tensor(pywt.data.camera()[96:192, 192:288]) / 255
        >>> shakes = td.psf.Views([td.psf.motion(7, angle, size=9) for angle in (0, 60, 120)])
        >>> frames, truth = td.simulate.blur(scene, shakes), td.simulate.visible(scene, shakes)
        >>> x = td.MultiFrameBlind(psf_size=9)(frames)
        >>> bool(td.metrics.aligned_psnr(x, truth) > td.metrics.aligned_psnr(frames[0], truth) + 10)
        True
    """

    capabilities = Capabilities(
        psf_use="optional",
        multi_frame=True,
        estimates_psf=True,
        ties_channels=True,
        weighs_pixels=False,
        takes_start=False,
    )

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        psf_size: int | Sequence[int] = 21,
        scheme: Literal["joint", "fourier"] = "joint",
        image_weight: float = 1.0,
        psf_weight: float = 1.0,
        cross_weight: float = 1.0,
        relaxation: float = 1.0,
        image_denoiser: nn.Module | bool = True,
        psf_denoiser: nn.Module | bool = True,
        register: bool = True,
        boundary: Boundary = "open",
        learnable: bool = False,
        recompute: bool = False,
    ) -> None:
        super().__init__(iterations, boundary=boundary, learnable=learnable, recompute=recompute)
        self.scheme = one_of("scheme", scheme, _SCHEMES)
        self.usual_iterations = _SCHEMES[scheme].USUAL_ITERATIONS
        shape = per_axis("psf_size", psf_size, 2)
        self.psf_size = shape if isinstance(psf_size, Sequence) else shape[0]
        self.register = flag("register", register)
        self.image_weight = self.constant(positive("image_weight", image_weight), each_step=True)
        self.psf_weight = self.constant(positive("psf_weight", psf_weight), each_step=True)
        self.cross_weight = self.constant(
            positive("cross_weight", cross_weight, or_zero=True), each_step=True
        )
        if positive("relaxation", relaxation) >= 2:
            raise InputError(f"relaxation must be below 2, or the steps diverge, got {relaxation}")
        if scheme == "joint" and relaxation != 1:
            raise InputError(f'relaxation belongs to scheme="fourier", got {relaxation} with "joint"')
        self.relaxation = Constant(float(relaxation), learnable and scheme == "fourier")
        self.image_denoiser = self._denoiser("image_denoiser", image_denoiser, LocalLaplaceDenoiser)
        self.psf_denoiser = self._denoiser("psf_denoiser", psf_denoiser, LPAICI)

    def _denoiser(self, name: str, given: nn.Module | bool, usual: type[nn.Module]) -> nn.Module | bool:
        if isinstance(given, bool):
            return usual(learnable=self.learnable) if given and self.scheme == "fourier" else given
        if not isinstance(given, nn.Module):
            raise InputTypeError(f"{name} must be True, False or a torch.nn.Module, got {given!r}")
        if self.scheme != "fourier":
            raise InputError(f'{name} belongs to scheme="fourier", got a module with "{self.scheme}"')
        return given

    @property
    def psf_shape(self) -> tuple[int, ...]:
        """The height and width of the PSFs."""
        return per_axis("psf_size", self.psf_size, 2)

    def init(self, problem: Burst) -> State:
        return _SCHEMES[self.scheme].init(problem, self.psf_shape)

    def step(self, problem: Burst, state: State, index: int) -> State:
        image, psf, cross = (
            weight(state.image, index) for weight in (self.image_weight, self.psf_weight, self.cross_weight)
        )
        weights = Weights(
            image, psf, cross, index / max(problem.steps - 1, 1), index == 0, index == problem.steps - 1
        )
        return _SCHEMES[self.scheme].step(problem, state, weights, self)

    def record(self, problem: Burst, state: State) -> dict[str, Tensor]:
        """`"residual"`: the root mean square of pᵢ∗x − yᵢ, in units of the noise."""
        grid, scene = problem.canvas.shape, rfft2(state.image)
        squares = pixels = state.image.new_zeros(())
        for group, psf in zip(problem.groups, state.psfs, strict=True):
            residual = group.observed - group.mask * irfft2(transfers(psf, grid) * scene, s=grid)
            squares = squares + total(residual.square() / group.variance)
            pixels = pixels + total(group.mask.expand_as(residual))
        return {"residual": root(squares / pixels.clamp_min(1))}

    def forward(self, frames: Tensor | Sequence[Tensor], psf: Any = None, **keywords: Any) -> Tensor:  # type: ignore[override]
        """The sharp image alone. The arguments are those of `solve`."""
        return self.solve(frames, psf, history=False, **keywords).image

    def solve(  # type: ignore[override]
        self,
        frames: Tensor | Sequence[Tensor],
        psf: Any = None,
        *,
        sigma: float | Tensor | None = None,
        mask: Tensor | None = None,
        background: float | Tensor | None = None,
        guess: Any = None,
        reference: int = 0,
        callback: Callback | None = None,
        history: bool = True,
        **more: Any,
    ) -> BurstResult:
        """The sharp image `(B, C, H, W)`, with the PSFs `(B, T, h, w)` and the frames' shifts.

        Args:
            frames: `(B, T, C, H, W)`. One burst may also be `(T, C, H, W)`, `(T, H, W)` or a list of
                frames; the results then have no axis B.
            psf: The PSFs, if they are known: `(B, T, h, w)`, `(T, h, w)`, a list or one for all frames.
                Only the image is then estimated, and one frame is enough.
            sigma: The standard deviation of the noise in the units of the frames: a number, or one for
                each burst `(B,)`, frame `(B, T)` or plane `(B, T, C)`. It is estimated when left out.
            mask: True where a pixel is valid. NaN and infinite pixels are invalid without it.
            background: An offset or sky level that was added after the blur; it is not in the result.
            guess: PSFs to start from, shaped like `psf`, in place of no blur.
            reference: The index of the frame where the image lies, and to which the others are registered.
            callback: Called as `callback(iteration, image)` after each step, counting from 1.
            history: Whether to record the `"residual"`.
            **more: The other keywords of `Method.solve`, which this solver refuses.
        """
        call = Call(stacked(frames), psf, sigma, mask, background, callback=callback, **more)
        return self._solve(call._replace(history=history, extra=(guess, reference)))  # type: ignore[return-value]

    def prepare(self, call: Call) -> Setup | Result:
        """The normalised frames, from which each pass builds its own problem."""
        given = call.y
        if given.ndim == 5 and not len(given):
            return self._empty_result(given)
        frames, _ = prepare_stack(
            call._replace(sigma=frame_sigmas(call.sigma, given)), five_axes(given).shape[:3]
        )
        axes = tuple(given.shape[:1]) if given.ndim == 5 else ()
        return Setup(call, axes, self.steps, self.steps_reason, context=frames)

    def finish(self, setup: Setup, run: Run) -> BurstResult:
        """The image where the reference frame lies, and each frame's PSF and shift."""
        burst, axes = setup.problem, setup.axes
        found, shift = torch.cat(list(run.state.psfs), 1), burst.shift
        if burst.blind:
            found, shift = cropped(found, shift - _reference_drift(setup, run.state), self.psf_shape)
        return BurstResult(
            self._image(setup, run.state),
            found.reshape(*axes, *found.shape[1:]),
            run.iterations,
            run.history,
            reason=run.reason,
            shift=shift.reshape(*axes, *shift.shape[1:]),
        )

    def _image(self, setup: Setup, state: State) -> Tensor:
        burst, image = setup.problem, state.image
        if burst.blind:
            image = translated(image, _reference_drift(setup, state), wrap=True)
        return like_frame(burst.canvas.crop(image) * setup.context.scale, setup.call.y)

    def _execute(self, setup: Setup) -> Result:
        """One pass, or under `"auto"` as many as the PSFs need to converge."""
        guess, _ = setup.call.extra
        if self.iterations == "auto" and self.scheme == "joint" and setup.call.psf is None and guess is None:
            return until_converged(partial(self._pass, setup))
        return self._pass(setup, self.steps, 0, guess)

    def _pass(self, setup: Setup, steps: int, before: int, guess: Any) -> Result:
        """A run of `steps` from the PSFs `guess`. The callback counts on from `before`."""
        call, callback = setup.call, setup.call.callback
        _, reference = call.extra
        burst = self._build_problem(setup.context, call.psf, guess, reference)._replace(steps=steps)
        if callback is not None:
            call = call._replace(callback=lambda step, image: callback(before + step, image))
        return super()._execute(setup._replace(call=call, counts=steps, problem=burst))

    def _build_problem(self, frames: Stack, psf: Any, guess: Any, reference: int) -> Burst:
        count = frames.observed.shape[1]
        if whole_number("reference", reference, 0) >= count:
            raise InputError(f"reference must be the index of one of the {count} frames, got {reference}")
        if psf is None and count < 2:
            raise InputError(
                f"finding the PSFs needs at least two frames, got one of {tuple(frames.observed.shape[2:])}; "
                "give psf=, or use td.BlindMotion or td.deblur on a single image"
            )
        if psf is not None and guess is not None:
            raise InputError("give psf, if the PSFs are known, or guess to start from, not both")
        slack = [int(_SLACK * size) for size in self.psf_shape]
        spare = slack if self.scheme == "joint" else [0, 0]
        support = [size + 2 * more for size, more in zip(self.psf_shape, spare, strict=True)]
        if psf is not None:
            start = frame_psfs("psf", psf, frames.observed)
        elif guess is not None:
            start = resized(frame_psfs("guess", guess, frames.observed), support)
        else:
            start = impulse(frames.observed, support)
        # PSFs that are given say where their frames lie, so that every shift can be measured.
        tolerance = (slack[0], slack[1]) if psf is None and guess is None else (0, 0)
        detail = max(1.0, _DETAIL * max(self.psf_shape if psf is None else start.shape[-2:]))
        registration = Registration(reference, detail, tolerance) if self.register else None
        return build_problem(frames, start, psf is None, frames.sigma_given, self.boundary, registration)

    def _empty_result(self, given: Tensor) -> BurstResult:
        """The result for an empty batch."""
        image, count = like_frame(given[:, :1].float(), given), given.shape[1]
        whole = torch.zeros(0, count, 2, dtype=torch.int64, device=given.device)
        return BurstResult(image, image.new_zeros(0, count, *self.psf_shape), whole[:, 0, 0], shift=whole)


def _reference_drift(setup: Setup, state: State) -> Tensor:
    """How far the reference frame's PSF is from centred. The image and the PSFs can trade any shift."""
    _, reference = setup.call.extra
    return drift(torch.cat(list(state.psfs), 1)[:, reference])
