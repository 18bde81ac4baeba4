"""The coarse-to-fine search for a kernel, and the restoration with it."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from ..._utils.checks import odd_size, one_of, positive
from ..._utils.conversions import as_module
from ..._utils.errors import InputError
from ..._utils.tracing import full_precision, readable
from ...core import driver
from ...core.call import Call
from ...core.capabilities import Capabilities
from ...core.stacks import Stack
from ...core.trust import warn_unchanged
from ...core.unrolled import Iterations
from ...noise.advice import Advice
from ...noise.choices import TOO_WIDE
from ...operators.canvas import Boundary
from ...operators.centred import identity, resized
from ...operators.morphology import dilated
from ...psf import gaussian
from ...serialization.checkpoint import load
from ...solvers.unrolled_net import NETWORK
from ..single import Outcome, SingleImageBlind, for_caller, is_declined, judge_images, prepare_images
from . import trials
from .crops import SIDE, best_crops
from .kernel_fit import refining_fit, searching_fit, spectra
from .lights import hidden_by, restore_round, saturated
from .pyramid import Level, enlarged, pyramid
from .rounds import joined, latent_image, without_edge_blur, without_haze
from .trust import assess_kernel, is_refuted

# Without a size, the kernel is sought in a window of a fifth of the shorter side, up to this many pixels.
_LARGEST_WINDOW = 151
# The rounds on each coarse scale, where a trail is found or lost and a round is cheap, and on each fine one.
_COARSE_ROUNDS, _FINE_ROUNDS = 12, 5
# The weight stays above this many times the noise's variance, or the latent image would keep the noise.
_NOISE_WEIGHT = 8.0
# The first kernel is a Gaussian of this width: from δ itself, δ is the answer.
_FIRST_WIDTH = 0.8
# A speck that lies further than this many pixels from the rest of a kernel is dropped.
_WIDEST_GAP = 3
# The search keeps this many pixels away from a saturated light, whose rim looks sharp however it moved.
_GLARE = 10
# The error that a kernel from the search usually leaves, in standard deviations of the image.
MISMATCH = 0.035
# The weights of red, green and blue in the luma, which a JPEG keeps at full resolution.
_LUMA = (0.299, 0.587, 0.114)


class Problem(NamedTuple):
    """The photograph, its saturated pixels, its scales with the finest first, and the scale of each round."""

    observed: Tensor
    lights: Tensor
    levels: tuple[Level, ...]
    plan: tuple[int, ...]


class State(NamedTuple):
    """The kernel at the last round's scale, the image with the unseen pixels it implies, and the edges.

    On a coarse scale there is one of each for each trial. `factor` multiplies the L0 prior's weight.
    """

    kernel: Tensor
    observed: Tensor
    edges: Tensor
    factor: Tensor


class BlindMotion(SingleImageBlind[Problem, State]):
    """Find the camera shake or defocus of one photograph, and undo it.

    From a coarse scale to the finest, each round finds a piecewise flat latent image x and then the kernel:

        x ← argmin ‖k ∗ x − y‖² + λ ‖∇x‖₀,    k ← argmin ‖k ∗ ∇x − ∇y‖² with k ≥ 0 and Σk = 1

    after Cho and Lee (2009), and Xu, Zheng and Jia (2013). Three trials, of two sizes, run on the coarse
    scales, and the kernel that best explains the picture's spectrum goes on. `solver` then restores the
    image. One kernel serves all channels and the whole frame; on a large photograph it is found on the crops
    with the most edges. `td.noise.NoiseRule` judges the kernel, and sets the noise level and the fraction of
    the change that is applied. An image that is sharp already, has too few edges or yields a kernel that
    cannot be trusted comes back unchanged, with δ for its `.psf` and a `DeblurWarning`.

    `solve` gives the history of the kernel's `"peak"`. There is no restored image until the kernel is
    found, so its callback gets the input in all calls but the last.

    Args:
        iterations: The number of rounds over all scales; `"auto"` takes 12 at a coarse one and 5 at a
            fine one.
        psf_size: The kernel's side, which must be odd. By default the search allows a fifth of the
            image's shorter side, at most 151, and the kernel is cut to what it needs.
        mismatch: The least error that the kernel is taken to leave, as a fraction of the image's standard
            deviation. It is added to the noise: raise it against ringing, lower it for more detail.
        solver: The solver that restores the image; the shipped network, frozen, by default.
        colour_solver: Another one for images of three channels.
        search: `"single"` runs one trial in place of three. It is faster, and fails more often.
        boundary: `"open"`: the scene goes on outside the frame. `"periodic"`: it wraps round.
        learnable: Make parameters of λ, the kernel's smoothness and `mismatch`.
        recompute: Recompute the rounds in the backward pass instead of storing them.

    Shape:
        `y` and the result are `(H, W)`, `(C, H, W)` or `(B, C, H, W)`. `Result.psf` is `(h, w)`, or
        `(B, 1, h, w)` for a batch.

    References:
        - [Xu, Zheng and Jia (2013)](https://openaccess.thecvf.com/content_cvpr_2013/html/Xu_Unnatural_L0_Sparse_2013_CVPR_paper.html)

    Examples:
        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, shake = torch.tensor(pywt.data.camera()[64:320, 128:384]) / 255, td.psf.motion(11, 30)
        >>> y, truth = td.simulate.blur(scene, shake), td.simulate.visible(scene, shake)
        >>> x = td.BlindMotion(psf_size=21)(y)
        >>> bool(td.metrics.aligned_psnr(x, truth) > td.metrics.aligned_psnr(y, truth) + 4)
        True
    """

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        psf_size: int | None = None,
        mismatch: float = MISMATCH,
        solver: nn.Module | None = None,
        colour_solver: nn.Module | None = None,
        search: Literal["trials", "single"] = "trials",
        boundary: Boundary = "open",
        learnable: bool = False,
        recompute: bool = False,
    ) -> None:
        super().__init__(iterations, boundary=boundary, learnable=learnable, recompute=recompute)
        self.psf_size = None if psf_size is None else odd_size("psf_size", psf_size)
        self.search = one_of("search", search, trials.SEARCHES)
        self.mismatch = self.constant(positive("mismatch", mismatch, or_zero=True))
        self.sparsity = self.constant(4e-3, each_step=True)
        self.smoothness = self.constant(0.015)
        if solver is None:
            solver = load(NETWORK, boundary=boundary, recompute=recompute).requires_grad_(False)
        self.solver = as_module("solver", solver, "td.TotalVariation()")
        self.colour_solver = (
            None
            if colour_solver is None
            else as_module("colour_solver", colour_solver, "td.TotalVariation()")
        )

    @property
    def _trials(self) -> trials.Trials:
        return trials.SEARCHES[self.search]

    def init(self, problem: Problem) -> State:
        level = problem.levels[problem.plan[0]]
        observed = level.observed
        kernel = gaussian(observed.new_full((1,), _FIRST_WIDTH), level.size)
        return State(
            kernel.expand(len(observed), -1, -1),
            observed,
            observed.new_zeros(()),
            torch.ones_like(level.variance),
        )

    def step(self, problem: Problem, state: State, index: int) -> State:
        level, last = (problem.levels[problem.plan[i]] for i in (index, max(index - 1, 0)))
        kernel, observed, _, factor = state
        if len(level.observed) < len(last.observed):
            chosen = trials.best(last, kernel, len(self._trials))
            kernel, factor = kernel[chosen], factor[chosen]
        if level.scale != last.scale:
            kernel, observed = enlarged(kernel, level.scale / last.scale, level.size), level.observed
        weight = self.sparsity(kernel, index) * factor
        scene = latent_image(level, observed, kernel, torch.maximum(weight, _NOISE_WEIGHT * level.variance))
        observed = scene.blurred.lerp(level.observed, level.mask)
        found, smoothness = spectra(level, observed, scene.edges, kernel), self.smoothness(kernel)
        window, edge_fraction = trials.limits(level, self._trials)
        factor = trials.corrected(factor, scene.edges, found.seen, edge_fraction)
        # A small kernel has a single scale, so the first rounds search wherever they run.
        if level.scale == 1 and index >= len(problem.plan) // 2:
            kernel = refining_fit(level, found, kernel, smoothness)
        else:
            kernel = searching_fit(level, found, kernel, smoothness, window)
        return State(kernel, observed, scene.edges, factor)

    def estimate(self, problem: Problem, state: State) -> Tensor:
        return problem.observed

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        return {"peak": state.kernel.reshape(len(problem.observed), -1).amax(1)}

    def find_psf(
        self, y: Tensor, *, sigma: float | Tensor | None = None, mask: Tensor | None = None
    ) -> Tensor:
        """`solve(y).psf` without the restoration, which on a large photograph is most of the work."""
        return self.judge_blur(y, sigma=sigma, mask=mask)[0]

    def find_blur(
        self, y: Tensor, *, sigma: float | Tensor | None = None, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """`find_psf`, and for each plane the `sigma` to restore it with, which allows for `mismatch`."""
        psf, advice = self.judge_blur(y, sigma=sigma, mask=mask)
        return psf, advice.sigma

    def judge_blur(
        self, y: Tensor, *, sigma: float | Tensor | None = None, mask: Tensor | None = None
    ) -> tuple[Tensor, Advice]:
        """`find_psf`, and the noise rule's advice for each plane."""
        with full_precision(y):
            images, layout = prepare_images(self._arranged(Call(y, None, sigma, mask)))
            if not len(images.observed):
                psf = self._empty_outcome(images.observed).psf
                return for_caller(psf, layout), Advice._make(
                    [psf.new_zeros(layout.axes)] * len(Advice._fields)
                )
            problem, rounds = self._build_problem(images)
            psf, _, advice = self._judged(images, problem, driver.run(self, problem, rounds))
            scale = images.scale.expand_as(images.sigma).flatten()
            advice = advice._replace(sigma=advice.sigma * scale, excess=advice.excess * scale)
            return for_caller(self._trimmed(psf), layout), Advice._make(
                one.reshape(layout.axes) for one in advice
            )

    def solver_for(self, channels: int) -> nn.Module:
        """The solver that restores an image of this many channels."""
        return self.solver if self.colour_solver is None or channels != 3 else self.colour_solver

    def _outcome(self, images: Stack, problem: Problem, state: State) -> Outcome:
        psf, unchanged, advice = self._judged(images, problem, state)
        if readable(unchanged) and unchanged.all() and images.mask.all():
            image = images.observed
        else:
            solver, sigma = self.solver_for(images.observed.shape[1]), advice.sigma.view_as(images.sigma)
            image = restore_round(solver, images, problem.lights, psf, sigma)
        return Outcome(image, self._trimmed(psf), unchanged, advice=advice)

    def _judged(self, images: Stack, problem: Problem, state: State) -> tuple[Tensor, Tensor, Advice]:
        """The kernels, which images are to stay as they are, and how far to trust the others."""
        psf, unchanged = self._assessed(problem, state)
        channels, mismatch = images.observed.shape[1], self.mismatch(psf)
        family = getattr(self.solver_for(channels), "capabilities", Capabilities()).family
        stated = images.sigma.flatten() if images.sigma_given or not self.uses_rule else None
        # Saturated lights are restored apart from the rest.
        unlit = images._replace(mask=images.mask * ~hidden_by(problem.lights))
        advice = judge_images(unlit, psf, family, sigma=stated, least=mismatch, whole=not self.uses_rule)
        # An image for which the search has no kernel counts as sharp, whatever the rule makes of δ.
        advice = advice._replace(
            cause=advice.cause.masked_fill(unchanged.repeat_interleave(channels), TOO_WIDE)
        )
        unchanged = unchanged | is_declined(advice, unchanged)
        restored = ~unchanged.repeat_interleave(channels)
        advice = advice._replace(strength=advice.strength * restored, gain=advice.gain * restored)
        return torch.where(unchanged[:, None, None], identity(psf.shape[-1], psf), psf), unchanged, advice

    def _empty_outcome(self, observed: Tensor) -> Outcome:
        psf = observed.new_zeros(0, *(self.psf_size or 1,) * 2)
        return Outcome(observed, psf, observed.new_zeros(0, dtype=torch.bool))

    def _assessed(self, problem: Problem, state: State) -> tuple[Tensor, Tensor]:
        """The kernels, and which images are to stay as they are."""
        finest = problem.levels[0]
        assessment = assess_kernel(
            state.kernel, state.edges * finest.mask.unsqueeze(2), generous=self.psf_size is None
        )
        refuted = is_refuted(finest._replace(observed=state.observed), state.kernel) & ~assessment.unchanged
        assessment = assessment._replace(doubtful=assessment.doubtful | refuted)
        state = state._replace(kernel=without_haze(state.kernel * joined(state.kernel, _WIDEST_GAP)))
        warn_unchanged(
            assessment.featureless, "there are too few edges, or too few pixels, to find a blur from"
        )
        warn_unchanged(assessment.sharp, "no blur was found, so it looks sharp already")
        warn_unchanged(assessment.doubtful, "the blur that was found cannot be trusted; try another psf_size")
        unchanged = assessment.unchanged
        psf = torch.where(
            unchanged[:, None, None], identity(finest.size, state.kernel), without_edge_blur(state.kernel)
        )
        return psf, unchanged

    def _build_problem(self, images: Stack) -> tuple[Problem, int]:
        frame = images.observed.shape[-2:]
        size = self.psf_size or max(3, min(min(frame) // 5 | 1, _LARGEST_WINDOW))
        if self.psf_size is not None and size > min(frame):
            raise InputError(f"psf_size={size} must be no larger than the image, of shape {tuple(frame)}")
        grey, sigma = _grey(images.observed), _grey(images.sigma)
        lights = saturated(images.observed, images.mask)
        glare = dilated(lights.any(1, keepdim=True), _GLARE)
        crops, mask = best_crops(grey, images.mask.amin(1, keepdim=True) * ~glare, max(SIDE, 4 * size))
        levels = pyramid(crops, mask, sigma, size, self.boundary if crops is grey else "open")
        per_level = [_COARSE_ROUNDS if trials.is_coarse(level) else _FINE_ROUNDS for level in levels]
        usual = [index for index, count in enumerate(per_level) for _ in range(count)]
        rounds = len(usual) if self.iterations == "auto" else self.steps
        plan = tuple(usual[left * len(usual) // rounds] for left in reversed(range(rounds)))
        levels = tuple(trials.for_trials(level, len(self._trials)) for level in levels)
        return Problem(images.observed, lights, levels, plan), rounds

    def _trimmed(self, psf: Tensor) -> Tensor:
        """Without the rim that is empty in every kernel, unless a size was asked for."""
        if self.psf_size is not None or not readable(psf):
            return psf
        reach = int((psf.nonzero()[:, 1:] - psf.shape[-1] // 2).abs().max())
        return resized(psf, (2 * reach + 1,) * 2)


def _grey(image: Tensor) -> Tensor:
    if image.shape[1] != len(_LUMA):
        return image.mean(1, keepdim=True)
    red, green, blue = image.split(1, 1)
    return (_LUMA[0] * red).add(green, alpha=_LUMA[1]).add(blue, alpha=_LUMA[2])
