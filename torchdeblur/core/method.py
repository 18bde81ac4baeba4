"""The base class of everything that restores an image, and its one call."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.allocator import keep_freed_memory
from .._utils.axes import channels_in
from .._utils.conversions import as_tensor
from .._utils.errors import InputError, InputTypeError
from .._utils.messages import warn
from .._utils.tracing import full_precision, readable
from ..operators.linear import is_operator
from .call import Call, Callback, Run, Setup
from .capabilities import Capabilities, Capability, PsfUse
from .colour import colour_first, colour_last, is_colour_last
from .inputs import has_weights
from .result import Result


class Method(nn.Module):
    """The base class of all solvers, blind or not, and of the layers round them.

    Every call takes one way: the arguments are checked against `capabilities`, `prepare` builds the problem,
    the driver takes the steps, and `finish` makes the result.

    Attributes:
        capabilities: What the method takes and needs; see `td.core.Capabilities`. Its fields can also be read
            and set as attributes, in the body of a subclass or as in `solver.short_margins = False`.

    Examples:
        >>> import torchdeblur as td
        >>> [(isinstance(one, td.Method), one.capabilities.psf_use) for one in (td.AALR(), td.QML())]
        [(True, 'required'), (True, 'never')]
    """

    capabilities = Capabilities()
    psf_use = Capability[PsfUse]()
    multi_frame = Capability[bool]()
    takes_echoes = Capability[bool]()
    estimates_psf = Capability[bool]()
    weighs_pixels = Capability[bool]()
    takes_start = Capability[bool]()
    takes_weight = Capability[bool]()
    ties_channels = Capability[bool]()
    ties_only_rgb = Capability[bool]()
    reads_noise = Capability[bool]()
    margin = Capability[int]()
    short_margins = Capability[bool]()

    def __init_subclass__(cls, **keywords: Any) -> None:
        """Move the capabilities that a class body sets by name into its record."""
        super().__init_subclass__(**keywords)
        declared = {name: vars(cls)[name] for name in vars(cls.capabilities) if name in vars(cls)}
        for name in declared:
            delattr(cls, name)
        if declared:
            cls.capabilities = replace(cls.capabilities, **declared)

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
        return self._solve(Call(y, psf, sigma, mask, background, variance, start)).image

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
        return self._solve(Call(y, psf, sigma, mask, background, variance, start, callback, history))

    def with_psf(self) -> tuple["Method", Any]:
        """The method that does the work, and the PSF that is built into this one, if any."""
        return self, None

    def channel_count(self, axes: tuple[int, ...]) -> int:
        """How many consecutive samples are restored together, as the channels of one image.

        The channels are the last batch axis. If that is the only one, a method that is given its PSF takes
        it as separate images unless it has length 3.

        Args:
            axes: The lengths of the batch axes; for a burst, those of one frame.

        Returns:
            The count, which is 1 unless the method `ties_channels`.
        """
        capabilities = self.capabilities
        if not capabilities.ties_channels or not axes:
            return 1
        # To a method that finds its PSF, `(C, H, W)` is always one image.
        count = channels_in((1, *axes) if capabilities.estimates_psf else axes)
        return 1 if capabilities.ties_only_rgb and count != 3 else count

    def prepare(self, call: Call) -> Setup | Result:
        """Check a call's data and set up its steps; or give its result, if it needs none."""
        raise NotImplementedError

    def finish(self, setup: Setup, run: Run) -> Result:
        """The result of the steps, in the caller's shape and units."""
        raise NotImplementedError

    def _execute(self, setup: Setup) -> Result:
        """Take the steps, and `finish`. A method that needs several runs for one call joins them here."""
        raise NotImplementedError

    def _solve(self, call: Call) -> Result:
        """The one way from a call to its result."""
        self._check(call)
        if isinstance(call.y, Tensor) and call.y.is_cpu and readable(call.y):
            keep_freed_memory()
        arranged = self._arranged(call)
        with full_precision(call.y):
            setup = self.prepare(arranged)
            result = setup if isinstance(setup, Result) else self._execute(setup)
        return result if arranged is call else colour_last(result, psf_moved=arranged.psf is not call.psf)

    def _arranged(self, call: Call) -> Call:
        """The call with any colour before the rows. It is the same object if nothing has to move."""
        stated = getattr(self, "spatial_dims", None) is not None or is_operator(call.psf)
        if self.capabilities.takes_echoes or stated:
            return call
        if self.capabilities.multi_frame and is_colour_last(call.y):
            # The PSFs of a burst are 2-D whatever their shape, and serve all colours.
            return colour_first(call._replace(psf=None))._replace(psf=call.psf)
        return colour_first(call) if is_colour_last(call.y, call.psf) else call

    def _check(self, call: Call) -> None:
        """Refuse the arguments that this method cannot take."""
        name, capabilities = type(self).__name__, self.capabilities
        if capabilities.psf_use == "required" and call.psf is None:
            raise InputTypeError(f"{name} needs a psf; td.deblur finds one, if there is none")
        if capabilities.psf_use == "never" and call.psf is not None:
            raise InputTypeError(f"{name} finds its own PSF, and takes no psf")
        if call.callback is not None and not callable(call.callback):
            raise InputTypeError(
                f"callback must be callable as callback(iteration, image), got {call.callback!r}"
            )
        if call.start is not None and not capabilities.takes_start:
            raise InputError(f"{name} takes no start: its steps do not improve an estimate of the image")
        if call.weight is not None and not capabilities.takes_weight:
            raise InputError(f"{name} takes no weight; Wiener, TotalVariation and PlugAndPlay do")
        if call.variance is not None and not capabilities.weighs_pixels:
            raise InputError(f"{name} takes no variance; give sigma, and mask the worst pixels")
        if call.mask is not None and not capabilities.weighs_pixels:
            mask = as_tensor("mask", call.mask)
            if readable(mask) and mask.dtype != torch.bool and has_weights(mask.detach().float()):
                warn(f"{name} cannot weigh pixels, so every pixel whose mask is above zero counts fully")
