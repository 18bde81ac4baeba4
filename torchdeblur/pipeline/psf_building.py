"""From the sources of a PSF to the arrangement of the image, and the PSF that a solver takes for it."""

from collections.abc import Sequence

from .._utils.checks import broadcasts
from .._utils.errors import InputError
from .._utils.messages import warn
from ..core.colour import warn_of_colour_last
from ..psf.forms import Form, Plain
from ..psf.placement import warn_of_kernel_stack
from .arrangement import Arrangement
from .options import Options
from .psf_sources import File, Kernels, Microscope, Plan, PsfSource, Stars, stacked
from .sources import Source, depth_axis


def arrange(source: Source, psfs: Sequence[PsfSource]) -> tuple[Arrangement, Plan]:
    """The source, arranged as its PSFs call for; as 2-D planes if there are none."""
    plans = {psf.plan(source) for psf in psfs} or {Plan(2)}
    if len({plan.dims for plan in plans}) > 1:
        raise InputError("the PSFs of the channels must all be 2-D or all be 3-D")
    plan = max(plans, key=lambda one: one.bands)
    if len(psfs) > 1 and plan.dims == 2 and source.has("fits_header") and source.image:
        plan = plan._replace(bands="Q" in source.image.axes and "C" not in source.image.axes)
    labels = source.image.axes if source.image else "ZYX"[-len(source.shape) :] if source.shape else ""
    missing = len(source.shape) < plan.dims + len(plan.views) or (
        plan.dims == 3 and depth_axis(labels) is None
    )
    if missing and not psfs:
        raise InputError(f"finding a PSF needs rows and columns, got shape {source.shape}; give a PSF")
    if missing:
        first = psfs[0]
        kernels = (
            first.kernels
            if isinstance(first, File)
            else first.form.psfs
            if isinstance(first, Kernels)
            else None
        )
        shape = "" if kernels is None else f" of shape {tuple(kernels.shape)}"
        raise InputError(
            f"the PSF {first.text}{shape} is {plan.dims}-D, but the image, {labels} of shape {source.shape}, "
            f"has no {'views' if plan.views else 'depth' if plan.dims == 3 else 'rows'}; "
            "if the axes are mislabelled, name them with --axes or --psf-axes"
        )
    return Arrangement(source, *plan), plan


def check_sample_options(psfs: Sequence[PsfSource], options: Options) -> None:
    """Refuse what only a microscope's model uses, where it would be ignored."""
    stated = options.sample_index or options.depth or options.vectorial
    if stated and not any(isinstance(psf, Microscope) for psf in psfs):
        raise InputError(
            "--sample-index, --depth and --vectorial go with a widefield, confocal or lightsheet model"
        )
    if any(options.depth or ()) and not options.sample_index:
        raise InputError("--depth needs --sample-index: the depth matters only where the indices differ")
    if options.sample_index and not options.depth:
        warn(
            "--sample-index changes little at the coverslip; give the sample's distance from it with --depth"
        )


def build_psf(psfs: Sequence[PsfSource], arranged: Arrangement, plan: Plan, options: Options) -> Form | None:
    """The PSF for the arranged pixels; `None` if there is none."""
    if options.psf_grid and not (len(psfs) == 1 and isinstance(psfs[0], Stars)):
        raise InputError("--psf-grid goes with --psf stars")
    check_sample_options(psfs, options)
    forms = [psf.build(arranged, options, plan) for psf in psfs]
    if not forms:
        return None
    if len(forms) == 1 and isinstance(psfs[0], Kernels):
        form = forms[0]
        if arranged.source.image is None and plan.dims == 3 and not psfs[0].stated:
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
        source = arranged.source
        raise InputError(
            f"there are PSFs for {len(kernels)} channels, but the image, {arranged.labels} of shape "
            f"{source.shape}, has {arranged.channels}; name mislabelled axes with --axes or --psf-axes"
        )
    return Plain(stacked(kernels), plan.dims)
