"""The base class of everything that restores an image, and its one call."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor, nn

from .._utils.allocator import keep_freed_memory
from .._utils.checks import as_tensor
from .._utils.errors import InputError, InputTypeError
from .._utils.messages import warn
from .._utils.tracing import full_precision, readable
from .inputs import has_weights
from .result import Result

Callback = Callable[[int, Tensor], object]


class Call(NamedTuple):
    """The arguments of one call; see `Method.solve`. `extra` holds those that only one method has."""

    y: Any
    psf: Any = None
    sigma: Any = None
    mask: Any = None
    background: Any = None
    variance: Any = None
    start: Any = None
    callback: Callback | None = None
    history: bool = False
    extra: Any = None

    @property
    def descriptions(self) -> tuple[Any, ...]:
        """What is said of the data, in the order of `prepare_inputs`."""
        return self.sigma, self.mask, self.background, self.variance, self.start


class Method(nn.Module):
    """The base class of all solvers, blind or not, and of the layers round them.

    A caller that does not know which it holds reads these attributes, and never the class.

    Attributes:
        psf_use: Whether the call takes a PSF: `"required"`, `"optional"` or `"never"`.
        multi_frame: Whether it takes the frames of a burst or a clip, and not single images.
        takes_echoes: Whether it takes ultrasound's RF or IQ data, and not images.
        estimates_psf: Whether it finds or refines a PSF. It then needs the whole image, and cannot be tiled.
        weighs_pixels: Whether it takes `variance`, and weights in `mask`.
        takes_start: Whether it takes `start`.

    Examples:
        >>> import torchdeblur as td
        >>> [(isinstance(one, td.Method), one.psf_use) for one in (td.AALR(), td.QML())]
        [(True, 'required'), (True, 'never')]
    """

    psf_use: ClassVar[Literal["required", "optional", "never"]] = "required"
    multi_frame: ClassVar[bool] = False
    takes_echoes: ClassVar[bool] = False
    estimates_psf: ClassVar[bool] = False
    weighs_pixels: bool = True
    takes_start: bool = True

    def forward(
        self,
        y: Tensor,
        psf: Any = None,
        *,
        sigma: float | Tensor | None = None,
        mask: Tensor | None = None,
        background: float | Tensor | None = None,
        variance: float | Tensor | None = None,
        start: Tensor | None = None,
    ) -> Tensor:
        """Restore an image.

        Args:
            y: The blurred image.
            psf: Its PSF, for a method that takes one.
            sigma: The standard deviation of the noise in the units of `y`; estimated when left out.
            mask: True where a pixel is valid. NaN and infinite pixels are invalid without it.
            background: An offset or sky level that was added after the blur; it is not in the result.
            variance: The variance of the noise at each pixel, for a method that `weighs_pixels`.
            start: A first estimate, for a method that `takes_start`.

        Returns:
            The restored image, in the units of `y`.
        """
        return self._dispatch(Call(y, psf, sigma, mask, background, variance, start)).image

    def solve(
        self,
        y: Tensor,
        psf: Any = None,
        *,
        sigma: float | Tensor | None = None,
        mask: Tensor | None = None,
        background: float | Tensor | None = None,
        variance: float | Tensor | None = None,
        start: Tensor | None = None,
        callback: Callback | None = None,
        history: bool = True,
    ) -> Result:
        """`forward`, with the PSF, the counts, the history and why the run ended.

        Args:
            callback: Called as `callback(iteration, image)` after each step, counting from 1, with an image
                in the result's shape and units.
            history: Whether to record the curves, some of which cost a blur at each step.

        Returns:
            The `Result`.
        """
        return self._dispatch(Call(y, psf, sigma, mask, background, variance, start, callback, history))

    def with_psf(self) -> tuple["Method", Any]:
        """The method that does the work, and the PSF that is built into this one, if any."""
        return self, None

    def _dispatch(self, call: Call) -> Result:
        """Refuse what this method cannot take, and restore the rest in full precision."""
        name = type(self).__name__
        if self.psf_use == "required" and call.psf is None:
            raise InputTypeError(f"{name} needs a psf; td.deblur finds one, if there is none")
        if self.psf_use == "never" and call.psf is not None:
            raise InputTypeError(f"{name} finds its own PSF, and takes no psf")
        if call.callback is not None and not callable(call.callback):
            raise InputTypeError(
                f"callback must be callable as callback(iteration, image), got {call.callback!r}"
            )
        if call.start is not None and not self.takes_start:
            raise InputError(f"{name} takes no start: its steps do not improve an estimate of the image")
        if not self.weighs_pixels:
            if call.variance is not None:
                raise InputError(f"{name} takes no variance; give sigma, and mask the worst pixels")
            mask = None if call.mask is None else as_tensor("mask", call.mask)
            if (
                mask is not None
                and readable(mask)
                and mask.dtype != torch.bool
                and has_weights(mask.detach().float())
            ):
                warn(f"{name} cannot weigh pixels, so every pixel whose mask is above zero counts fully")
        if isinstance(call.y, Tensor) and call.y.is_cpu and readable(call.y):
            keep_freed_memory()
        with full_precision(call.y):
            return self._restore(call)

    def _restore(self, call: Call) -> Result:
        raise NotImplementedError
