"""Pictures whose last axis is colour: a call is solved with the colour before the rows, and handed back."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from .._utils.axes import ends_in_colour
from .._utils.checks import broadcasts
from .._utils.conversions import as_tensor
from .._utils.errors import InputError
from .._utils.messages import warn
from .._utils.tracing import readable
from ..psf.forms import Form, Plain, as_form, is_kernel_list
from .call import Call
from .result import Result


def is_colour_last(y: Any, psf: Any = None) -> bool:
    """Whether `y` is one or more pictures `(..., H, W, 3 or 4)`, and `psf` acts on their rows and columns."""
    if not isinstance(y, Tensor) or not ends_in_colour(y.shape):
        return False
    if psf is None or _has_kernel_per_colour(psf):
        return True
    if isinstance(psf, Plain):  # Only the library makes one, for data whose axes it has arranged.
        return False
    form = as_form(psf[0] if is_kernel_list(psf) else psf)
    return form.spatial_dims == 2 and y.ndim >= 3 + len(form.view_shape)


def colour_first(call: Call) -> Call:
    """A call on pictures whose colour is last, with the colour before the rows and any views."""
    shape, psf, sigma, callback = tuple(call.y.shape), call.psf, call.sigma, call.callback
    axis = -3 - len(psf.view_shape if isinstance(psf, Form) else ())
    if _has_kernel_per_colour(psf):
        psf = Plain(as_tensor("psf", psf).movedim(-1, 0), 2)
    if getattr(sigma, "ndim", 0) == len(shape):
        sigma = as_tensor("sigma", sigma).movedim(-1, axis)
    start = None if call.start is None else as_tensor("start", call.start)
    return call._replace(
        y=call.y.movedim(-1, axis),
        psf=psf,
        sigma=sigma,
        mask=_moved_map("mask", call.mask, shape, axis),
        background=_moved_map("background", call.background, shape, axis),
        variance=_moved_map("variance", call.variance, shape, axis),
        start=start if start is None or start.ndim < 3 else start.movedim(-1, -3),
        callback=None if callback is None else lambda step, image: callback(step, image.movedim(-3, -1)),
    )


def colour_last(result: Result, *, psf_moved: bool) -> Result:
    """The result of a call that `colour_first` made, in the layout of the caller's own."""
    psf = result.psf.movedim(0, -1) if psf_moved else result.psf
    return replace(result, image=result.image.movedim(-3, -1), psf=psf)


def warn_of_colour_last(y: Any) -> None:
    """Warn that an axis which could be a picture's colour is taken as space."""
    if (not isinstance(y, Tensor) or readable(y)) and ends_in_colour(y.shape):
        warn(
            f"the last axis of shape {tuple(y.shape)} is taken as space; if it is colour, put it before the "
            "rows with movedim(-1, -3)"
        )


def _has_kernel_per_colour(psf: Any) -> bool:
    shape = tuple(getattr(psf, "shape", ()))
    return len(shape) == 3 and ends_in_colour(shape)


def _moved_map(name: str, values: Any, shape: tuple[int, ...], axis: int) -> Any:
    """A map of the pictures' pixels, with its colour at `axis`. One without colour serves every channel."""
    if values is None or isinstance(values, int | float):
        return values
    values = as_tensor(name, values)
    given = tuple(values.shape)
    if len(given) >= 2 and given == shape[-1 - len(given) : -1]:
        values = values[..., None]
    if not broadcasts(values.shape, shape):
        raise InputError(f"{name} of shape {given} must broadcast to y of shape {shape}")
    return values.reshape((1,) * (len(shape) - values.ndim) + tuple(values.shape)).movedim(-1, axis)
