"""How a solver reads the PSF that its caller gave, and what it says where another reading is possible."""

from typing import Any

import numpy as np

from .._utils.conversions import as_float
from .._utils.tracing import readable
from ..operators.linear import is_operator
from ..psf.forms import Form, as_form, is_kernel_list
from ..psf.mapped import Mapped
from ..psf.placement import centre_fft_order, warn_if_crosswise, warn_if_off_centre, warn_of_kernel_stack
from .batch import Batch, Layout
from .call import Call
from .colour import warn_of_colour_last
from .inputs import like_image, prepare_inputs


def read_call(
    call: Call, spatial_dims: int | None, *, warns: bool = True, part: bool = False
) -> tuple[Batch, Layout]:
    """`prepare_inputs` for a call, with any kernel in FFT order centred, and warnings if it is ambiguous."""
    if is_operator(call.psf):
        return _under_operator(call)
    # The kernels are examined where the caller has them, so that one on the host costs a device no read.
    form = as_form(call.psf, spatial_dims, getattr(call.y, "shape", None))
    form = form.replace(centre_fft_order(form.psfs, form.spatial_dims))
    described = call.sigma, call.mask, call.background, call.variance, call.start
    batch, layout = prepare_inputs(call.y, form, None, *described, part=part)
    if warns and readable(call.y):
        _warn_of_other_readings(call, form, spatial_dims)
    if is_kernel_list(call.psf):
        kernel = layout.psf.shape[-np.ndim(call.psf[0]) :]
        layout = layout._replace(psf=list(layout.psf.reshape(len(call.psf), *kernel).unbind()))
    return batch, layout


def _under_operator(call: Call) -> tuple[Batch, Layout]:
    y = as_float("y", call.y)
    form = Mapped(call.psf, y.nan_to_num(0, 0, 0))

    def laid(name: str, values: Any) -> Any:
        if getattr(values, "ndim", 0) == 0:
            return values
        return like_image(name, values, y).expand_as(y).reshape(form.data_shape)

    mask = form.seen if call.mask is None else form.seen * laid("mask", call.mask)
    background, variance = (laid(name, getattr(call, name)) for name in ("background", "variance"))
    batch, layout = prepare_inputs(
        call.y.reshape(form.data_shape), form, None, call.sigma, mask, background, variance, call.start
    )
    start = None if batch.start is None else batch.start * form.unit
    return batch._replace(start=start), layout._replace(unit=form.unit)


def _warn_of_other_readings(call: Call, form: Form, spatial_dims: int | None) -> None:
    """Warn where the caller may have meant something other than `form`."""
    shape, dims = tuple(call.y.shape), form.spatial_dims
    if dims == 3 and spatial_dims is None and not isinstance(call.psf, Form) and not is_kernel_list(call.psf):
        warn_of_colour_last(call.y)
        warn_of_kernel_stack(shape, tuple(form.psfs.shape))
    warn_if_crosswise(shape[-dims:], form.kernel)
    if not form.view_shape:  # Views may be shifted against each other.
        warn_if_off_centre(form.psfs, dims)
