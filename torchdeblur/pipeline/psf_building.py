"""From the sources of a PSF to the arrangement of the image, and the PSF that a solver takes for it."""

import math
from collections.abc import Sequence

from .._utils.checks import broadcasts
from .._utils.errors import InputError, option, option_name
from .._utils.messages import note, recorded_notes, warn
from ..core.colour import warn_of_colour_last
from ..psf.forms import Form, Plain
from ..psf.placement import warn_of_kernel_stack
from .arrangement import Arrangement, Geometry
from .options import RunOptions
from .psf_sources import Kernels, MicroscopeModel, PsfFile, PsfSource, Stars
from .psf_sources.channels import stacked
from .sources import Source, depth_axis

# A recorded PSF is skewed already if it leans by more than this fraction of the stack's shear.
_SKEWED = 0.5


def arrange(source: Source, psfs: Sequence[PsfSource]) -> Arrangement:
    """The source, arranged as its PSFs call for; as 2-D planes if there are none."""
    geometries = {psf.geometry(source) for psf in psfs} or {Geometry(2)}
    if len({one.dims for one in geometries}) > 1:
        raise InputError("the PSFs of the channels must all be 2-D or all be 3-D")
    geometry = max(geometries, key=lambda one: one.bands)
    dims, labels = geometry.dims, source.axes(geometry.dims)
    if len(source.shape) >= dims + len(geometry.views) and (dims < 3 or depth_axis(labels) is not None):
        return Arrangement(source, geometry)
    if not psfs:
        raise InputError(f"finding a PSF needs rows and columns, got shape {source.shape}; give a PSF")
    first = psfs[0]
    kernels = (
        first.kernels
        if isinstance(first, PsfFile)
        else first.form.psfs
        if isinstance(first, Kernels)
        else None
    )
    shape = "" if kernels is None else f" of shape {tuple(kernels.shape)}"
    raise InputError(
        f"the PSF {first.text}{shape} is {dims}-D, but the image, {labels} of shape {source.shape}, "
        f"has no {'views' if geometry.views else 'depth' if dims == 3 else 'rows'}; {_relabel()}"
    )


def _relabel() -> str:
    return f"if the axes are mislabelled, name them with {option_name('axes')} or {option_name('psf_axes')}"


def check_sample_options(psfs: Sequence[PsfSource], options: RunOptions) -> None:
    """Refuse what only a microscope's model uses, where it would be ignored."""
    index, depth, vectorial = map(option_name, ("sample_index", "depth", "vectorial"))
    stated = options.sample_index or options.depth or options.vectorial
    if stated and not any(isinstance(psf, MicroscopeModel) for psf in psfs):
        raise InputError(
            f"{index}, {depth} and {vectorial} go with a widefield, confocal or lightsheet model"
        )
    if any(options.depth or ()) and not options.sample_index:
        raise InputError(f"{depth} needs {index}: the depth matters only where the indices differ")
    if options.sample_index and not options.depth:
        warn(
            f"{index} changes little at the coverslip; give the sample's distance from it with {depth}", "psf"
        )


def _as_recorded(psf: PsfSource, arranged: Arrangement, options: RunOptions) -> Form:
    """One source's PSF on the grid of the data. In a skewed stack, an upright PSF is sheared."""
    source, skew = arranged.source, arranged.source.skew
    if skew is None or arranged.dims < 3 or isinstance(psf, Stars):
        return psf.build(arranged, options)
    if isinstance(psf, Kernels | PsfFile):
        with recorded_notes(quiet=True):
            tilt = skew.tilt(psf.build(arranged, options).psfs)
        if tilt < -_SKEWED:
            raise InputError(
                f"the PSF {psf.text} leans the other way than {option('skew', options.skew)} says; "
                "change the angle's sign, or flip the PSF if it was scanned in the other direction"
            )
        if tilt > _SKEWED:
            note(f"PSF {psf.text}: it is skewed already, as the stack is", "psf")
            return psf.build(arranged, options)
    upright = Arrangement(source._replace(image=skew.upright(source.image)), arranged.geometry)
    form = psf.build(upright, options)
    if math.prod(form.factors) > 1:
        raise InputError(
            f"{option_name('skew')} cannot shear an Oversampled PSF; give one that is skewed already"
        )
    note(f"PSF {psf.text}: sheared it by {skew.shift:+.3g} pixels a plane, as the stack is", "psf")
    return form.replace(skew.sheared(form.psfs))


def build_psf(psfs: Sequence[PsfSource], arranged: Arrangement, options: RunOptions) -> Form | None:
    """The PSF for the arranged pixels; `None` if there is none."""
    if options.psf_grid and not (len(psfs) == 1 and type(psfs[0]) is Stars):
        raise InputError(f"{option_name('psf_grid')} goes with {option('psf', 'stars')}")
    check_sample_options(psfs, options)
    forms = [_as_recorded(psf, arranged, options) for psf in psfs]
    if not forms:
        return None
    if len(forms) == 1 and isinstance(psfs[0], Kernels):
        form = forms[0]
        if arranged.source.bare and arranged.dims == 3 and not psfs[0].stated:
            warn_of_colour_last(arranged.source.pixels)
            warn_of_kernel_stack(arranged.source.shape, tuple(form.psfs.shape))
        # Kernels (1, C, ...) also suit an image that has no batch axis before its channels.
        while len(form.batch_shape) > len(arranged.axes) and len(form.psfs) == 1:
            form = form.replace(form.psfs[0])
        return form
    if len(forms) == 1 and forms[0].varies:
        return forms[0]
    if not all(isinstance(form, Plain) for form in forms):
        raise InputError("a grid, Views or an Oversampled PSF must be the only PSF, which all channels share")
    kernels = [kernel.cpu().double() for form in forms for kernel in form.psfs.reshape(-1, *form.kernel)]
    if not broadcasts([len(kernels)], [arranged.channels]):
        raise InputError(
            f"there are PSFs for {len(kernels)} channels, but the image, {arranged.labels} of shape "
            f"{arranged.source.shape}, has {arranged.channels}; {_relabel()}"
        )
    return Plain(stacked(kernels), arranged.dims)
