"""Relative Newton optimisation of a restoration kernel."""

from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from ..._utils.batch import total
from ..._utils.checks import flag, odd_size, one_of, positive
from ..._utils.conversions import as_module
from ..._utils.errors import InputError
from ..._utils.tracing import readable
from ...core.settings import Constant
from ...core.stacks import Stack
from ...core.trust import warn_unchanged
from ...core.unrolled import Iterations
from ...operators.canvas import Boundary
from ...operators.centred import identity, resized
from ...priors.newton import TRIALS, block_direction, fast_direction, full_direction, mirrored, step_length
from ...priors.quasi_likelihood import SOFTNESS, QuasiLikelihood, Signal
from ...priors.sparsifier import Sparsifier
from ...priors.sparsifier_bank import STEPS, SparsifierBank
from ...solvers.total_variation import TotalVariation
from ..single import Outcome, SingleImageBlind, is_declined, judge_images
from . import reweighted
from .family import FAMILIES, PSF_SIZE, Family, fitted_blur, inverse_blur, unit_sum
from .problem import Problem

_DIRECTIONS = {"fast": fast_direction, "block": block_direction, "full": full_direction}
# A family is for real images, whose noise calls for a smoothed sparsifier.
FAMILY_SMOOTHING = 0.13
# Under "auto", an image has converged once a step changes w by less than this fraction of its norm.
_TOLERANCE = 1e-4
# After the usual count, a step must also lower the objective by this much. Where that is flat, w only drifts
# towards undoing the image's own correlations.
_LEAST_FALL = 1e-4


class State(NamedTuple):
    """The restoration kernel `(B, k, k)` at any scale, the last step, and each image's progress."""

    kernel: Tensor
    length: Tensor
    gradient: Tensor
    taken: Tensor
    going: Tensor


class QML(SingleImageBlind[Problem, State]):
    """Quasi maximum likelihood blind deconvolution: x = w ∗ y, for the w that makes t ∗ x sparse.

    After Bronstein, Bronstein, Zibulevsky and Zeevi (2005). It minimises

        −mean log|DFT w| + mean φ(w ∗ t ∗ y),    φ(s) = |s| − λ log(1 + |s| / λ)

    by relative optimisation: each step takes a Newton step d from δ on the current estimate, and sets
    w ← crop(w ∗ (δ + αd)). It undoes a blur with a sharp peak, such as scattering, and not camera shake
    or defocus, for which there is `BlindMotion`. The channels of an image share one kernel.

    With a `td.priors.SparsifierBank` it takes the reweighted form, which can be trained for noisy and 8-bit
    images: five smooth steps on a w of side `factor_size`. `td.load("qml-photographs")` is one.

    `solve` gives w at a sum of 1 as `.filter`, `(B, 1, k, k)`; the family's blur, or else the inverse of w,
    as `.psf`; and the history of `"objective"`, `"step"` and `"gradient"`. Its callback gets w ∗ y.
    At the automatic count, `td.noise.NoiseRule` judges the blur that was found, and sets the fraction of the
    change that is applied. An image that it expects no gain for, that is constant or too small, or whose
    kernel's sum vanishes, comes back unchanged with a `DeblurWarning`.

    Args:
        iterations: The number of steps; `"auto"` runs each image until it has converged. It takes 20
            with a fitted sparsifier or `learnable`, and five in the reweighted form.
        kernel_size: The side that w is cropped to.
        factor_size: The side of one step's kernel. By default 3, which keeps an image's own correlations
            out of w; `kernel_size` if there is no sparsifier, since a sparse source has none.
        newton: The part of the Hessian that is used: its diagonal (`"fast"`), its diagonal and
            anti-diagonal (`"block"`), or all of it (`"full"`). `"reweighted"` asks for that form, with a bank
            of one corner detector unless another is given.
        sparsifier: t: `"corner"`, `"tv"`, `None` for a source that is sparse already, a `td.Sparsifier`
            or a `td.priors.SparsifierBank`.
        symmetric: Hold w point-symmetric, as the inverse of any radial blur is.
        softness: λ. To train through the steps, take 0.3 or more and clip the gradients.
        family: Fit this model's width to w, and restore with that blur and `solver`, which amplifies
            far less noise than w does. A sparsifier given by name is then smoothed. `"auto"` takes the
            model that w undoes best.
        psf_size: The side of `Result.psf`.
        solver: The solver that finishes when there is a family; `td.TotalVariation()` by default.
        boundary: `"open"`: the scene goes on outside the frame. `"periodic"`: it wraps round.
        learnable: Make parameters of λ, of a sparsifier given by name, and of the default solver's
            constants.
        recompute: Recompute the steps in the backward pass instead of storing them.

    Shape:
        `y` and the result are `(H, W)`, `(C, H, W)` or `(B, C, H, W)`. `Result.psf` is `(h, w)`, or
        `(B, 1, h, w)` for a batch.

    References:
        - Bronstein et al. (2005),
          [Blind deconvolution of images using optimal sparse representations](https://scholar.google.com/scholar?q=Blind+deconvolution+of+images+using+optimal+sparse+representations)

    Examples:
        >>> import torch, torchdeblur as td
        >>> blur = torch.outer(*[torch.tensor([0.2, 1.0, 0.3])] * 2)
        >>> y = td.simulate.blur(td.simulate.gauss_bernoulli((101, 101), seed=0), blur)
        >>> result = td.QML(kernel_size=5, sparsifier=None).solve(y)
        >>> bool(td.metrics.sir(blur, result.filter) > 25)
        True
    """

    usual_iterations = 20
    # The most steps that `"auto"` takes.
    most_iterations = 300

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        kernel_size: int = 15,
        factor_size: int | None = None,
        newton: Literal["fast", "block", "full", "reweighted"] = "fast",
        sparsifier: Literal["corner", "tv"] | Sparsifier | SparsifierBank | None = "corner",
        symmetric: bool = False,
        softness: float = SOFTNESS,
        family: Family | Literal["auto"] | None = None,
        psf_size: int = PSF_SIZE,
        solver: nn.Module | None = None,
        boundary: Boundary = "open",
        learnable: bool = False,
        recompute: bool = False,
    ) -> None:
        super().__init__(iterations, boundary=boundary, learnable=learnable, recompute=recompute)
        self.family = one_of("family", family, (None, "auto", *FAMILIES))
        self.newton = one_of("newton", newton, (*_DIRECTIONS, "reweighted"))
        if newton == "reweighted" and not isinstance(sparsifier, SparsifierBank):
            if sparsifier != "corner":
                raise InputError(f'newton="reweighted" takes a td.priors.SparsifierBank, got {sparsifier!r}')
            sparsifier = SparsifierBank(learnable=learnable)
        if isinstance(sparsifier, SparsifierBank):
            self.newton, self.usual_iterations = "reweighted", STEPS
        elif not isinstance(sparsifier, Sparsifier):
            kind: Any = one_of("sparsifier", sparsifier, ("corner", "tv", None)) or "identity"
            smoothing = FAMILY_SMOOTHING if family and sparsifier else 0.0
            sparsifier = Sparsifier(kind, smoothing=smoothing, learnable=learnable)
        self.sparsifier = sparsifier
        # The rule knows pictures, and would take a sparse white source for a sharp one.
        self.uses_rule = sparsifier.kernel.numel() > 1
        self.kernel_size = odd_size("kernel_size", kernel_size)
        if factor_size is None:
            factor_size = kernel_size if sparsifier.kernel.numel() == 1 else 3
        self.factor_size = odd_size("factor_size", factor_size)
        if factor_size > kernel_size:
            raise InputError(f"factor_size must be at most kernel_size={kernel_size}, got {factor_size}")
        self.symmetric = flag("symmetric", symmetric)
        # A bank has a softness of its own.
        self.softness = (
            Constant(positive("softness", softness))
            if self.newton == "reweighted"
            else self.constant(positive("softness", softness), each_step=True)
        )
        self.psf_size = odd_size("psf_size", psf_size)
        if solver is None and family is not None:
            solver = TotalVariation(boundary=boundary, learnable=learnable, recompute=recompute)
        elif solver is not None and family is None:
            raise InputError("solver restores with the blur of a family, so it needs family= too")
        self.solver = None if solver is None else as_module("solver", solver, "td.TotalVariation()")

    @property
    def converges(self) -> bool:
        """Whether each image stops once it has converged. What was trained keeps to the usual count."""
        named = isinstance(self.sparsifier, Sparsifier) and self.sparsifier.size is None
        return self.iterations == "auto" and named and not self.learnable

    @property
    def support(self) -> int | None:
        """The side of w in the reweighted form, where it does not grow."""
        return self.factor_size if self.newton == "reweighted" else None

    def init(self, problem: Problem) -> State:
        like = problem.scene
        kernel = identity(self.kernel_size, like).expand(len(like), -1, -1)
        zero = like.new_zeros(len(like), 1, 1)
        return State(kernel, zero, torch.zeros_like(kernel), zero.long(), zero == 0)

    def step(self, problem: Problem, state: State, index: int) -> State:
        if isinstance(problem.signal, Signal):
            length, change, gradient, slope = self._newton_step(
                problem.signal, problem.detailed, state.kernel, index
            )
        else:
            length, change, gradient = self._reweighted_step(problem.signal, state.kernel, index)
        length, going = length * (problem.detailed & state.going), state.going
        if self.converges:
            going = total((length * change).square()) > _TOLERANCE**2 * total(state.kernel.square())
            if index + 1 >= self.usual_iterations:
                going = going & (-length * slope > _LEAST_FALL)
        return State(state.kernel + length * change, length, gradient, state.taken + state.going, going)

    def _newton_step(
        self, signal: Signal, detailed: Tensor, kernel: Tensor, index: int
    ) -> tuple[Tensor, ...]:
        likelihood = QuasiLikelihood.at_identity(
            signal.filtered(kernel), self.factor_size, self.softness(kernel, index)
        )
        gradient = likelihood.gradient() * detailed
        if self.symmetric:
            gradient = mirrored(gradient)
        direction = _DIRECTIONS[self.newton](likelihood, gradient, self.symmetric)
        # A search that finds no step would pass for convergence, so it then tries far shorter ones too.
        length = step_length(
            likelihood, gradient, direction, stable=True, trials=TRIALS * (1 + self.converges)
        )
        return length, _cropped_product(kernel, direction), gradient, total(gradient * direction)

    def _reweighted_step(self, detail: reweighted.Detail, kernel: Tensor, index: int) -> tuple[Tensor, ...]:
        bank: Any = self.sparsifier
        small = resized(kernel, (self.factor_size,) * 2)
        direction, gradient = reweighted.direction(detail, small, bank.penalty(kernel), self.symmetric)
        length = reweighted.capped(bank.length(kernel, index), direction)
        return length, resized(direction, kernel.shape[-2:]), gradient

    def finished(self, state: State) -> bool:
        return self.converges and readable(state.going) and not state.going.any()

    def estimate(self, problem: Problem, state: State) -> Tensor:
        return problem.restored(unit_sum(state.kernel)[0])

    def record(self, problem: Problem, state: State) -> dict[str, Tensor]:
        kernel = state.kernel
        if isinstance(problem.signal, Signal):
            objective = QuasiLikelihood.at(problem.signal, kernel, self.softness(kernel, self.steps)).value()
        else:
            bank: Any = self.sparsifier
            small = resized(kernel, (self.factor_size,) * 2)
            objective = reweighted.objective(problem.signal, small, bank.penalty(kernel))
        return {
            "objective": objective,
            "step": state.length,
            "gradient": state.gradient.flatten(1).norm(dim=1),
        }

    def _stops_on_converging(self, images: Stack) -> bool:
        # Where values cannot be read, the usual count stands in for the test of convergence.
        return self.converges and readable(images.observed)

    def _build_problem(self, images: Stack) -> tuple[Problem, int]:
        problem = Problem.of(images, self.sparsifier, self.kernel_size, self.factor_size, self.boundary)
        return problem, self.most_iterations if self._stops_on_converging(images) else self.steps

    def _outcome(self, images: Stack, problem: Problem, state: State) -> Outcome:
        counts = state.taken.flatten() if self._stops_on_converging(images) else None
        sizes = f"{problem.canvas.frame} against kernel_size={self.kernel_size}"
        warn_unchanged(~problem.large, f"there are too few valid pixels for the kernel, {sizes}")
        warn_unchanged(problem.large & ~problem.detailed, "there is no detail to find a blur from")
        kernel, usable = unit_sum(state.kernel)
        if self.family is None or self.solver is None:
            warn_unchanged(~usable, "the sum of the restoration kernel vanished; try family=")
            psf = inverse_blur(kernel, self.psf_size)
            found = Outcome(problem.restored(kernel), psf, ~(problem.detailed & usable), kernel, counts)
            return self._judged(images, found, "inverse")
        psf = fitted_blur(state.kernel, self.family, self.psf_size, self.support)
        psf = torch.where(problem.detailed, psf, identity(self.psf_size, psf))
        image = self.solver(images.observed, psf[:, None], sigma=images.sigma, mask=images.mask)
        return self._judged(images, Outcome(image, psf, ~problem.detailed, kernel, counts), "fitted")

    def _judged(self, images: Stack, found: Outcome, family: Literal["inverse", "fitted"]) -> Outcome:
        if not self.uses_rule or self.iterations != "auto" or self.learnable:
            return found
        advice = judge_images(images, found.psf, family)
        declined = is_declined(advice, found.unchanged)
        psf = torch.where(declined, identity(self.psf_size, found.psf), found.psf)
        return found._replace(psf=psf, unchanged=found.unchanged | declined, advice=advice)

    def _empty_outcome(self, observed: Tensor) -> Outcome:
        psf, kernel = (observed.new_zeros(0, size, size) for size in (self.psf_size, self.kernel_size))
        return Outcome(observed, psf, observed.new_zeros(0, dtype=torch.bool), kernel)


def _cropped_product(kernel: Tensor, factor: Tensor) -> Tensor:
    """kernel ∗ factor, cropped to the kernel's size."""
    size = factor.shape[-1]
    windows = nn.functional.pad(kernel, (size // 2,) * 4).unfold(1, size, 1).unfold(2, size, 1)
    return (windows * factor.flip(1, 2)[:, None, None]).sum((3, 4))
