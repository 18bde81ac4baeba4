"""Training QML's sparsifiers: on the likelihood, or through the steps of the reweighted form."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

import torchdeblur as td
from torchdeblur._utils.checks import positive
from torchdeblur._utils.errors import InputError
from torchdeblur.blind.qml.family import fitted_blur
from torchdeblur.blind.qml.solver import FAMILY_SMOOTHING
from torchdeblur.pipeline.plan import variant

from .examples import Example
from .tasks import SolverTask, Task

# An SIR above this is as good as exact, and must not let the images with no blur take over the loss.
_ENOUGH = 30.0


class QMLFit(SolverTask):
    """Train a `td.QML` through its steps, on the SIR of its restoration kernel against the true blur.

    Args:
        solver: A `td.QML` with parameters; by default the reweighted form with a bank of four kernels.
        learning_rate: It falls linearly to zero after a short rise.
        width_weight: For Lorentzian blurs: the dB that the score loses for each unit of error in the
            logarithm of the peak of the blur that `family="lorentzian"` would find. The SIR alone cares
            little for that under a wide blur, and the contrast of the result depends on it.

    Shape:
        It trains on images `(B, C, H, W)`.

    Examples:
        >>> QMLFit().product.sparsifier.kernels
        4
    """

    def __init__(
        self, solver: nn.Module | None = None, learning_rate: float = 0.04, width_weight: float = 0.0
    ) -> None:
        bank = td.priors.SparsifierBank(4, learnable=True)
        super().__init__(td.QML(sparsifier=bank) if solver is None else solver, learning_rate)
        self.width_weight = positive("width_weight", width_weight, or_zero=True)
        self.start_from(self.solver)

    def start_from(self, module: nn.Module) -> None:
        if not isinstance(module, td.QML):
            raise InputError(f"this task trains a QML, got a {type(module).__name__}")
        self.solver = module

    def loss(self, batch: Example) -> Tensor:
        return -self.assess(batch)[1].mean()

    def assess(self, batch: Example) -> tuple[Tensor, Tensor]:
        solver: Any = self.solver
        result, score = _scored(solver, batch)
        blur = fitted_blur(result.filter[:, 0], "lorentzian", batch.psf.shape[-1], solver.support)
        error = (blur.amax((1, 2)) / batch.psf.amax((1, 2, 3))).log().abs()
        return result.image, score.flatten().clamp_max(_ENOUGH) - self.width_weight * error


class SparsifierFit(Task):
    """Train a sparsifier on the QML likelihood of sharp images, and score it by the SIR of `td.QML`.

    The sharp images get the data's noise, which is how a sparsifier learns to live with it. Before
    the first step the corner detector stands in, so that it is what is kept if training never beats it.
    For rounded data it is smoothed, as `td.QML(family=...)` smooths it.

    Args:
        size: The side of the sparsifier's kernel.
        learning_rate: It falls linearly to zero after a short rise.
        smoothing: Smooth the starting kernel and the corner detector, for noisy data; see `td.Sparsifier`.

    Shape:
        It trains on sharp images `(B, 1, H, W)`.

    References:
        - Bronstein et al. (2005),
          [Blind deconvolution of images using optimal sparse representations](https://scholar.google.com/scholar?q=Blind+deconvolution+of+images+using+optimal+sparse+representations)

    Examples:
        Until it has trained, its product is the corner detector:

        >>> SparsifierFit().product.kind
        'corner'
    """

    start: Tensor
    whitening: Tensor

    def __init__(self, size: int = 5, learning_rate: float = 0.05, smoothing: float = 0.0) -> None:
        super().__init__(learning_rate)
        self.corner = td.Sparsifier(smoothing=smoothing)
        self.register_buffer("start", td.Sparsifier(size=size, smoothing=smoothing).kernel)
        # Neighbouring pixels are so alike that the likelihood is a long, thin valley in the kernel's taps.
        # The parameter is the change of the kernel in coordinates where the patches are white.
        self.register_buffer("whitening", torch.eye(size * size))
        self.change = nn.Parameter(torch.zeros(size * size))

    def start_from(self, module: nn.Module) -> None:
        module = getattr(module, "sparsifier", module)
        if not isinstance(module, td.Sparsifier) or len(module.kernel) != 1:
            raise InputError(f"this task trains a real Sparsifier, got a {type(module).__name__}")
        self.corner, self.start = module.requires_grad_(False), module.kernel.detach().clone()
        self.whitening, self.change = (
            torch.eye(self.start.numel()),
            nn.Parameter(torch.zeros(self.start.numel())),
        )

    def setup(self, stage: str) -> None:
        rounds = getattr(self.trainer.datamodule, "rounds", False)  # type: ignore[attr-defined]
        if rounds and self.corner.size is None and not self.corner.smoothing:
            self.corner = td.Sparsifier(smoothing=FAMILY_SMOOTHING)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # The corner detector follows from the data, so the saved one is replaced by this task's own.
        checkpoint["state_dict"]["corner.kernel"] = self.corner.kernel

    @property
    def product(self) -> td.Sparsifier:
        return td.Sparsifier.from_kernel(self._kernel()[0]) if self.global_step else self.corner

    def loss(self, batch: Example) -> Tensor:
        images, size = batch.truth + batch.noise, self.start.shape[-1]
        if not self.global_step:
            corners = self.corner(images).abs().mean().clamp_min(1e-6)
            patches = nn.functional.unfold(images / corners, size).transpose(0, 1).flatten(1).cpu().double()
            values, vectors = torch.linalg.eigh(patches @ patches.T / patches.shape[1])
            self.whitening = (vectors / values.clamp_min(1e-3).sqrt()).flip(0).to(images)
        sparsifier = td.Sparsifier(size=size)
        sparsifier.kernel = self._kernel()
        return sparsifier.loss(images)

    def assess(self, batch: Example) -> tuple[Tensor, Tensor]:
        result, score = _scored(variant(td.QML(20, sparsifier=self.product), uses_rule=False), batch)
        return result.image, score

    def _kernel(self) -> Tensor:
        return self.start + (self.whitening @ self.change).view_as(self.start)


def _scored(solver: Any, batch: Example) -> tuple[Any, Tensor]:
    """The result of a `td.QML`, and its SIR."""
    if batch.psf.ndim != 4:
        raise InputError("QML restores 2-D images; leave out --data.depth")
    # A kernel that QML cannot use shows in the score, and needs no warning.
    with warnings.catch_warnings(action="ignore", category=td.DeblurWarning):
        result = solver.solve(batch.observed, history=False)
    return result, td.metrics.sir(batch.psf, result.filter)
