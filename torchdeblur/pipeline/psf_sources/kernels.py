"""A PSF that is given as a solver takes it."""

from typing import Any

from ..._utils.axes import ends_in_colour
from ..._utils.messages import warn
from ..._utils.tracing import readable
from ...psf.forms import Form, Plain, as_form, is_kernel_list
from ...psf.placement import centre_fft_order
from ..arrangement import Arrangement, Geometry
from ..cubes import planes_are_bands
from ..options import RunOptions
from ..sources import Source
from ..spectra import find_line
from .lines import line_geometry, line_kernel

# A PSF this many times the size of the image is more likely the image itself.
_SWAPPED = 4


class Kernels:
    """A tensor, an array or a form, which is used as it is, under the solvers' conventions."""

    text = "given"

    def __init__(self, psf: Any, spatial_dims: int | None) -> None:
        self.given, self.form = psf, as_form(psf, spatial_dims)
        self.stated = spatial_dims is not None or self.form is psf or is_kernel_list(psf)

    def geometry(self, source: Source) -> Geometry:
        """Kernels say how many axes they act on, unless they are a line's, a picture's or a cube's."""
        kernels, form = self.form.psfs, self.form
        if self.stated or not readable(kernels):
            return Geometry(form.spatial_dims, form.view_shape)
        if kernels.ndim == len(source.shape) == 2 and min(kernels.shape) > _SWAPPED * max(source.shape):
            shape = tuple(kernels.shape)
            warn(f"the PSF, {shape}, is far larger than y, {source.shape}; the image comes first", "psf")
        if line := line_geometry(source, kernels):
            return line
        colour = "S" in source.image.axes
        if kernels.ndim == 3 and colour and ends_in_colour(kernels.shape):
            return Geometry(2)
        if kernels.ndim == 3 and not source.bare:
            bands = planes_are_bands(source, kernels.detach().cpu().double().numpy(), "Q")
            channels = not set("ZQ") & set(source.image.axes) and len(kernels) in map(source.image.size, "CS")
            return Geometry(2 if bands or channels else 3, bands=bands)
        return Geometry(form.spatial_dims)

    def build(self, arranged: Arrangement, options: RunOptions) -> Form:
        """The kernels, with any for the colours moved to the front."""
        form, kernels = self.form, self.form.psfs
        if is_kernel_list(self.given):
            # It has one for each image, unless the labels say that it has one for each channel.
            for_channels = arranged.leading.endswith("C") and len(self.given) == arranged.channels
            form = form if for_channels else as_form(self.given, form.spatial_dims, arranged.raw.shape)
        elif arranged.geometry.line is not None:
            form = Plain(line_kernel(kernels, find_line(kernels), arranged.geometry.line, options), 1)
        elif arranged.geometry.dims != form.spatial_dims:
            last = arranged.leading.endswith("S") and ends_in_colour(kernels.shape)
            form = Plain(kernels[..., :3].movedim(-1, 0) if last else kernels, 2)
        return form.replace(centre_fft_order(form.psfs, form.spatial_dims))
