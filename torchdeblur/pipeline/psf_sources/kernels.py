"""A PSF that is given as a solver takes it."""

from typing import Any

from ..._utils.axes import ends_in_colour
from ..._utils.messages import warn
from ..._utils.tracing import readable
from ...psf.forms import Form, Plain, as_form
from ...psf.placement import centre_fft_order
from ..arrangement import Arrangement
from ..cubes import planes_are_bands
from ..options import Options
from ..sources import Source
from ..spectra import find_line
from .plan import Plan, line_kernel, line_plan

# A PSF this many times the size of the image is more likely the image itself.
_SWAPPED = 4


class Kernels:
    """A tensor, an array or a form, which is used as it is, under the solvers' conventions."""

    text = "given"

    def __init__(self, psf: Any, spatial_dims: int | None) -> None:
        self.form = as_form(psf, spatial_dims)
        self.stated = spatial_dims is not None or self.form is psf

    def plan(self, source: Source) -> Plan:
        """Kernels say how many axes they act on, unless they are a line's, a picture's or a cube's."""
        kernels, form = self.form.psfs, self.form
        if self.stated or not readable(kernels):
            return Plan(form.spatial_dims, form.view_shape)
        if kernels.ndim == len(source.shape) == 2 and min(kernels.shape) > _SWAPPED * max(source.shape):
            shape = tuple(kernels.shape)
            warn(f"the PSF, {shape}, is far larger than y, {source.shape}; the image comes first")
        # In a bare array, two rows are two signals, as they are to a solver.
        signals = source.image is None and source.shape[:-1] == (2,)
        if not signals and (line := line_plan(source, kernels)):
            return line
        colour = "S" in source.image.axes if source.image else ends_in_colour(source.shape)
        if kernels.ndim == 3 and colour and ends_in_colour(kernels.shape):
            return Plan(2)
        if kernels.ndim == 3 and source.image is not None:
            bands = planes_are_bands(source, kernels.detach().cpu().double().numpy(), "Q")
            channels = not set("ZQ") & set(source.image.axes) and len(kernels) in map(source.image.size, "CS")
            return Plan(2 if bands or channels else 3, bands=bands)
        return Plan(form.spatial_dims)

    def build(self, arranged: Arrangement, options: Options, plan: Plan) -> Form:
        """The kernels, with any for the colours moved to the front."""
        form, kernels = self.form, self.form.psfs
        if plan.line is not None:
            form = Plain(line_kernel(kernels, find_line(kernels), plan.line, options), 1)
        elif plan.dims != form.spatial_dims:
            last = arranged.leading.endswith("S") and ends_in_colour(kernels.shape)
            form = Plain(kernels[..., :3].movedim(-1, 0) if last else kernels, 2)
        return form.replace(centre_fft_order(form.psfs, form.spatial_dims))
