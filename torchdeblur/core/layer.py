"""A solver and its PSF as one layer."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._utils.batch import apply
from .._utils.checks import flag
from .._utils.conversions import as_module
from ..operators.linear import is_operator
from ..psf.forms import Form, as_form, is_kernel_list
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
            its negative values count as zero. So is an operator, with whatever parameters it has.
        learn_psf: Train the PSF. A kernel stays non-negative with sum 1, and a module's own parameters are
            trained. Otherwise a module is shared: the layer follows its training elsewhere, and saves and
            moves it, but passes it no gradient and does not list its parameters.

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
        self.operator = psf if is_operator(psf) else None
        if self.operator is not None:
            return
        if isinstance(psf, nn.Module):
            if learn_psf:
                self.model = psf.requires_grad_(True)
            else:
                vars(self)["model"] = psf  # Past `__setattr__`, which would register its parameters.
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
        if self.operator is not None:
            return self.operator
        if self.model is not None:
            return self.model() if self.learn_psf else _detached(self.model())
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

    @property
    def _shared(self) -> nn.Module | None:
        return None if self.learn_psf else self.model

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self._shared is not None and recurse:
            self._shared._apply(function)
        return super()._apply(function, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._shared is not None:
            part: Any = self._shared.state_dict()
            destination.update({f"{prefix}model.{key}": value for key, value in part.items()})
            if hasattr(destination, "_metadata"):
                destination._metadata[prefix[:-1]]["model"] = dict(part._metadata)

    def _load_from_state_dict(
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        *others: Any,
    ) -> None:
        if self._shared is not None:
            own = f"{prefix}model."
            keys = [key for key in state if key.startswith(own)]
            part: Any = OrderedDict((key.removeprefix(own), state.pop(key)) for key in keys)
            part._metadata = metadata.get("model")
            absent, extra = self._shared.load_state_dict(part, strict=False)
            missing.extend(own + key for key in absent)
            others[0].extend(own + key for key in extra)
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, *others)


def _detached(psf: Any) -> Any:
    return psf.replace(psf.psfs.detach()) if isinstance(psf, Form) else apply(Tensor.detach, psf)
