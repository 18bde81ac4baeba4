"""How a solver reads the PSF that its caller gave, and what it says where another reading is possible."""

import numpy as np

from .._utils.tracing import readable
from ..psf.forms import Form, is_kernel_list
from ..psf.placement import centre_fft_order, warn_if_crosswise, warn_if_off_centre, warn_of_kernel_stack
from .batch import Batch, Layout
from .call import Call
from .colour import warn_of_colour_last
from .inputs import flat_kernels, prepare_inputs


def read_call(call: Call, spatial_dims: int | None, *, part: bool = False) -> tuple[Batch, Layout]:
    """`prepare_inputs` for a call, with any kernel in FFT order centred."""
    described = call.sigma, call.mask, call.background, call.variance, call.start
    batch, layout = prepare_inputs(call.y, call.psf, spatial_dims, *described, part=part)
    form = batch.form.replace(centre_fft_order(batch.form.psfs, batch.form.spatial_dims))
    psf = form.for_caller()
    if is_kernel_list(call.psf):
        psf = list(psf.reshape(len(call.psf), *psf.shape[-np.ndim(call.psf[0]) :]))
    return batch._replace(form=form, psf=flat_kernels(form, layout.axes)), layout._replace(psf=psf)


def warn_of_other_readings(call: Call, form: Form, spatial_dims: int | None) -> None:
    """Warn where the caller may have meant something other than `form`."""
    if not readable(call.y):
        return
    shape, dims = tuple(call.y.shape), form.spatial_dims
    if dims == 3 and spatial_dims is None and not isinstance(call.psf, Form) and not is_kernel_list(call.psf):
        warn_of_colour_last(call.y)
        warn_of_kernel_stack(shape, tuple(form.psfs.shape))
    warn_if_crosswise(shape[-dims:], form.kernel)
    if not form.view_shape:  # Views may be shifted against each other.
        warn_if_off_centre(form.psfs, dims)
