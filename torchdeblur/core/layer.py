"""A solver and its PSF as one layer."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._utils.checks import flag
from .._utils.conversions import as_module
from ..psf.forms import as_form, is_kernel_list
from ..psf.validity import normalised_psf
from .capabilities import Capabilities
from .method import Method
from .result import Result

# A learned kernel's zeros start at this fraction of its peak; at zero itself they could never grow.
_SEED = 1e-6


class Deconvolution(Method):
    """A solver with its PSF built in: one tensor in, one out.

    Args:
        solver: Any solver that takes a PSF.
        psf: Any PSF that the solver takes, or a module that returns one when called, such as
            `td.PSFModel("gaussian", sigma=2.0)`. An `nn.Parameter` is used as it is, and gets its gradient;
            its negative values count as zero.
        learn_psf: Train the PSF. A kernel stays non-negative with sum 1, and a module's own parameters are
            trained. Otherwise the layer holds a frozen view of a module, which follows its training elsewhere
            until either is moved to another device.

    Shape:
        That of the solver's `y` and result.

    References:
        - [Monga, Li and Eldar (2021)](https://arxiv.org/abs/1912.10557)

    Examples:
        >>> import torch, torchdeblur as td
        >>> layer = td.Deconvolution(td.AALR(iterations=10), td.psf.gaussian(1.5), learn_psf=True)
        >>> model = torch.nn.Sequential(layer, torch.nn.Conv2d(3, 8, 3))
        >>> model(torch.rand(2, 3, 32, 32)).square().mean().backward()
        >>> [(name, bool(value.grad.any())) for name, value in layer.named_parameters()]
        [('amplitude', True)]
    """

    capabilities = Capabilities(psf_use="never")

    def __init__(self, solver: nn.Module, psf: Any, learn_psf: bool = False) -> None:
        super().__init__()
        self.solver = as_module("solver", solver, "td.AALR()")
        self.learn_psf = flag("learn_psf", learn_psf)
        if isinstance(solver, Method):
            self.capabilities = replace(solver.capabilities, psf_use="never")
        self.model, self.listed = None, is_kernel_list(psf)
        if isinstance(psf, nn.Module):
            self.model = psf.requires_grad_(True) if learn_psf else _frozen_view(psf)
            return
        form = as_form(psf, getattr(solver, "spatial_dims", None))
        kernel = form.psfs.detach()
        # An array is in float64 by default and not by choice, and would keep the layer off MPS.
        precise = kernel.dtype == torch.float64 and not isinstance(psf[0] if self.listed else psf, np.ndarray)
        kernel = kernel.to(torch.float64 if precise else torch.float32)
        self.dims, self.form = form.spatial_dims, form.replace(kernel.new_ones((1,) * kernel.ndim))
        kernel = normalised_psf(kernel, self.dims)
        if isinstance(psf, nn.Parameter) and psf.requires_grad:
            self.given = psf
        elif learn_psf:
            # The square of a parameter is never negative. Its peak is 1, so usual learning rates suit it.
            peak = kernel.amax(tuple(range(-self.dims, 0)), keepdim=True)
            self.amplitude = nn.Parameter((kernel / peak).clamp_min(_SEED).sqrt())
        else:
            self.register_buffer("kernel", kernel)

    @property
    def psf(self) -> Any:
        """The PSF as it stands, with sum 1."""
        if self.model is not None:
            return self.model()
        if hasattr(self, "given"):
            kernel: Any = self.given.clamp_min(0)
        else:
            kernel = self.amplitude.square() if self.learn_psf else self.kernel
        kernel = kernel / kernel.sum(tuple(range(-self.dims, 0)), keepdim=True)
        return list(kernel.unbind()) if self.listed else self.form.replace(kernel).for_caller()

    def with_psf(self) -> tuple[Any, Any]:
        """The solver, and the PSF as it stands."""
        return self.solver, self.psf

    def forward(self, y: Tensor, **keywords: Any) -> Tensor:  # type: ignore[override]
        """The solver's result. Keywords such as `sigma`, `mask` and `variance` are passed on."""
        return self.solver(y, self.psf, **keywords)

    def solve(self, y: Tensor, **keywords: Any) -> Result:  # type: ignore[override]
        """The solver's `solve`."""
        return self.solver.solve(y, self.psf, **keywords)  # type: ignore[operator]

    def compile(self, **options: Any) -> None:
        """The solver's `compile`."""
        self.solver.compile(**options)

    def settings(self) -> dict[str, Any]:
        """The keywords that build this layer again."""
        psf = self.model or getattr(self, "given", self.psf)
        return {"solver": self.solver, "psf": psf, "learn_psf": self.learn_psf}


def _frozen_view(module: nn.Module) -> nn.Module:
    """A copy whose parameters share their values with the module's, and need no gradient."""
    views = {id(one): nn.Parameter(one.detach(), requires_grad=False) for one in module.parameters()}
    return copy.deepcopy(module, views)
