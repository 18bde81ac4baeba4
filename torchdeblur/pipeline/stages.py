"""The stages of a restoration, in order: arrange, prepare the PSF, undo the sensor, choose, run and write."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import io
from .._utils.checks import as_tensor
from .._utils.devices import has_float64, pick_device
from .._utils.errors import InputError
from .._utils.limits import MOST_NOISE, check_found_size
from .._utils.messages import each_image, note, warn
from .._utils.tracing import readable
from ..core.result import Result
from ..io.memory import available_memory
from ..operators.binned import interpolated
from ..psf.forms import Form, Plain
from ..tiling.job import Job, checked_job
from . import outputs, psf_files
from .arrangement import Arrangement
from .assignment import assign_solvers
from .attempts import checked_result
from .choice import Choice, Request, settled_choice
from .delivery import check_writable, result_image, with_target, write_files
from .errors import Errors, measure_errors
from .execution import memory_budget
from .inspection import Findings, inspect_job
from .large_blind import needs_tiles, with_found_psf
from .noise_levels import Fit, fit_samples, with_effective_noise
from .options import Options
from .planes import with_planes
from .psf_building import arrange, build_psf
from .psf_sources import Kernels, PsfSource, inputs_of, parse_psf
from .sensor import Sensor
from .sources import Source, with_settled_light
from .target import choice_for_target, shown

# Pixels that take under this share of the memory are read once, and not again for each look at them.
_HELD_SHARE = 1 / 64
# Up to this many bytes of pixels are inspected here and sent to a cluster. Workers read larger files.
_MOST_SENT = 2**21


class Prepared(NamedTuple):
    """An image that is ready to be inspected and restored, and all that writing its result takes."""

    options: Options
    psfs: list[PsfSource]
    request: Request
    choice: Choice | None
    arranged: Arrangement
    has_psf: bool
    labelled: io.Image
    sensor: Sensor
    job: Job


class Planned(NamedTuple):
    """A job with its solvers, what the inspection found, each image's method, and any target's widths."""

    job: Job
    findings: Findings
    fits: list[Fit]
    methods: list[str]
    target: list[float] | None = None


class Finished(NamedTuple):
    """The caller's pixels, an image with their axes, the solver's result, and what was measured."""

    pixels: Any
    labelled: io.Image
    result: Result
    method: str
    target: list[float] | None
    errors: Errors | None


def run_stages(source: Source, psf: Any, options: Options, *, keep_graph: bool) -> Finished:
    """All stages, for one image."""
    with torch.set_grad_enabled(keep_graph and torch.is_grad_enabled()):
        return finish(prepare(source, psf, options))


def prepare(source: Source, psf: Any, options: Options, settle: Any = settled_choice) -> Prepared:
    """The stages before the inspection. `settle` stands for `settled_choice`."""
    psfs, options = parse_psf(psf, options), with_settled_light(options, source)
    request = Request.from_options(options, source.is_measurement(options), psf)
    request = request._replace(astronomical=source.has("fits_header"))
    outputs.check_outputs(options.written, [source.path, *inputs_of(psfs, options)], options.overwrite)
    if not psfs:
        check_found_size(
            np.ravel(options.psf_size or options.settings.get("psf_size") or []).tolist(), source.shape
        )
    outputs.check_figure(options.report)
    if options.inspect and source.image and "BAYERPAT" in source.image.metadata.get("fits_header", ()):
        raise InputError(
            "the image is a Bayer mosaic (BAYERPAT), whose colours a blur would mix; demosaic it first, or "
            "give --no-inspect if it is not one"
        )
    choice = settle(options.method, bool(psfs), request)
    if choice is not None:
        solver, built_in = choice.solver.with_psf()
        choice = choice._replace(solver=solver)
        psfs = psfs if built_in is None else [Kernels(built_in, solver.spatial_dims)]
        psfs = _for_solver(psfs, getattr(solver, "spatial_dims", None))

    options = with_planes(options, source, weighs=choice is None or choice.solver.weighs_pixels)
    arranged, layout = arrange(held(source, options), psfs)
    form = build_psf(psfs, arranged, layout, options)
    labelled = result_image(arranged, form, options.oversample)
    check_writable(options, labelled, form)
    _note_psf(psfs, form, arranged, request.measurement, options)
    sensor, job = _job(arranged, form, options)
    tiled = needs_tiles(job, choice, options)
    if tiled:
        job, choice = with_found_psf(job, choice, options)
    return Prepared(
        options, psfs, request, choice, arranged, form is not None or tiled, labelled, sensor, job
    )


def plan(prepared: Prepared, job: Job, leading: str, transparent: Callable[[], Tensor | None]) -> Planned:
    """Inspect a job, and choose its solvers. It is that of `prepared`, or joins several like it."""
    options, choice, arranged = prepared.options, prepared.choice, prepared.arranged
    inspecting = prepared.has_psf and options.inspect
    job, findings, fits = _inspected(job, transparent, options) if inspecting else (job, Findings(), [])
    target = None
    if options.target_fwhm:
        choice, target = choice_for_target(
            job, choice, prepared.request, options.target_fwhm, arranged.source.spacing
        )
    choices, assignment = ([choice], 0) if choice else assign_solvers(job, leading, prepared.request)
    job = replace(job, solvers=tuple(one.solver for one in choices), assignment=assignment)
    labelled = arranged.source.image is not None and "Q" not in arranged.leading
    each = np.broadcast_to(assignment, job.axes)
    methods = [_note_methods(choices, each[image], labelled=labelled) for image in each_image()]
    return Planned(job, findings, fits, methods, target)


def finish(prepared: Prepared) -> Finished:
    """The stages from the inspection on."""
    options, arranged = prepared.options, prepared.arranged
    planned = plan(prepared, prepared.job, arranged.leading, arranged.transparent)
    dtype, blind = prepared.sensor.dtype, not prepared.has_psf
    with checked_result(planned.job, planned.fits, arranged.leading, options, dtype, blind=blind) as result:
        finished = deliver(prepared, planned, result)
    if _is_on_disk(result) and options.output:
        # The store of tiles is gone, so the result is the file, with the axes in the file's order.
        labelled = io.read(options.output, lazy=True)
        return finished._replace(pixels=labelled.data, labelled=labelled)
    return finished


def deliver(prepared: Prepared, planned: Planned, result: Result) -> Finished:
    """The result in the source's order and units, once its errors are measured and the files are written."""
    options, arranged, job = prepared.options, prepared.arranged, planned.job
    factors = [factor * options.oversample for factor in job.psf.factors]

    def for_caller(image: Any) -> Any:
        image = planned.findings.applied(image)
        if options.oversample > 1:
            image = interpolated(as_tensor("result", image[...]), [options.oversample] * job.dims)
        return arranged.restored(prepared.sensor.undone(image, arranged, factors), factors)

    pixels, errors = for_caller(result.image), None
    if not torch.is_tensor(pixels) and not (_is_on_disk(result) and options.output):
        pixels = np.asarray(pixels)
    if options.errors:
        labels = arranged.labels.replace("V", "")
        space = sorted(labels.index(axis) for axis in "ZYX"[-job.dims :])
        errors = measure_errors(job, result, options, for_caller, space, blind=not prepared.has_psf)
    (method,) = planned.methods
    labelled = with_target(prepared.labelled, planned.target, factors)
    settings = {"target_fwhm": planned.target and shown(planned.target)}
    write_files(
        labelled,
        pixels,
        planned.findings,
        job,
        arranged,
        result,
        method,
        prepared.psfs,
        options,
        settings,
        errors,
    )
    return Finished(pixels, labelled, result, method, planned.target, errors)


def _is_on_disk(result: Result) -> bool:
    return not isinstance(result.image, Tensor | np.ndarray)


def _for_solver(psfs: list[PsfSource], spatial_dims: int | None) -> list[PsfSource]:
    """A solver that was built with `spatial_dims` reads bare kernels by it."""
    if spatial_dims is None:
        return psfs
    return [
        Kernels(one.form.psfs, spatial_dims) if isinstance(one, Kernels) and not one.stated else one
        for one in psfs
    ]


def held(source: Source, options: Options, budget: int | None = None) -> Source:
    """A source whose pixels are a tensor, unless they are large."""
    pixels = source.pixels
    if torch.is_tensor(pixels) or (options.on_cluster and pixels.nbytes > _MOST_SENT):
        return source
    if pixels.nbytes > _HELD_SHARE * (budget or memory_budget(options)):
        return source
    return source._replace(pixels=as_tensor("y", pixels[...]))


def _inspected(
    job: Job, transparent: Callable[[], Tensor | None], options: Options
) -> tuple[Job, Findings, list[Fit]]:
    """The job with its flaws masked and its noise measured; what to put back; the fits for the check."""
    if (
        job.result_shape != tuple(job.y.shape)
        or 0 in job.y.shape
        or (torch.is_tensor(job.y) and not readable(job.y))
    ):
        return job, Findings(), []
    findings = Findings()
    if torch.is_tensor(job.y) and job.y.nbytes <= _HELD_SHARE * available_memory():
        job, findings = inspect_job(job, transparent(), keep_sharp=options.method is None)
    else:
        note("The image is read in parts, so it is not searched for bad pixels or fills")
    fits = fit_samples(job)
    return with_effective_noise(job, fits), findings, fits


def _job(arranged: Arrangement, form: Form | None, options: Options) -> tuple[Sensor, Job]:
    """The sensor, and a job without its solvers. A missing PSF has a placeholder."""
    source, device = arranged.source, options.device
    # A scheduler's workers may have a device that this machine lacks.
    if device is not None and not options.scheduler:
        device = pick_device(device)
    elif device is None and torch.is_tensor(source.pixels) and not source.pixels.is_cpu:
        device = source.pixels.device
    asked = (
        source.pixels.dtype
        if options.dtype is None or str(options.dtype) == "same"
        else np.dtype(options.dtype)
    )
    precise = str(asked).endswith("float64") and (bool(options.scheduler) or has_float64(device))
    sensor = Sensor.of(
        options, arranged, torch.float64 if precise else torch.float32, form if options.inspect else None
    )
    if isinstance(options.sigma, int | float) and torch.is_tensor(source.pixels) and readable(source.pixels):
        _check_sigma(options.sigma, source.pixels)
    mask = arranged.beside("mask", options.mask)
    if source.masked is not None:
        unmasked = arranged.beside("mask", ~source.masked)
        mask = unmasked if mask is None else as_tensor("mask", mask) * unmasked
    start = arranged.like_result("start", options.start)
    described = {
        "sigma": options.sigma,
        "mask": mask,
        "background": sensor.background,
        "variance": arranged.beside("variance", options.variance),
        "start": None if start is None else sensor.to_linear(start),
    }
    psf = Plain(torch.ones(1, 1), 2) if form is None else form
    job = checked_job(
        sensor.observed(arranged.raw), psf, None, described, None if options.on_cluster else device
    )
    return sensor, replace(job, channels=arranged.has_channels)


def _check_sigma(sigma: float, pixels: Tensor) -> None:
    peak = float(pixels.detach().float().nan_to_num(0, 0, 0).abs().max()) if pixels.numel() else 0
    if sigma > MOST_NOISE * peak > 0:
        raise InputError(
            f"--sigma {sigma:g} is past the limit of {MOST_NOISE:g} times the largest pixel, {peak:g}; "
            "it is the noise's standard deviation in the image's own units"
        )


def _note_psf(
    psfs: Sequence[PsfSource], psf: Form | None, arranged: Arrangement, measurement: bool, options: Options
) -> None:
    planes = math.prod(arranged.axes) > arranged.channels and arranged.dims == 2
    if psf is None and (planes or measurement) and arranged.source.image and not options.method:
        note("Each plane is searched for camera shake; a microscope's or telescope's blur needs --psf")
    elif psf is not None and not isinstance(psfs[0], Kernels):
        note(f"PSF: {psf_files.describe(psf)}" + ", applied plane by plane" * planes)
    if arranged.has_x:
        note("The table's first line of values is taken as x, and is left as it is")


def _note_methods(choices: Sequence[Choice], assignment: Any, *, labelled: bool) -> str:
    used = np.unique(assignment) if np.size(assignment) else [0]
    for index in used:
        share = f" for {int(np.sum(assignment == index))} of {np.size(assignment)}" * (len(used) > 1)
        note(f"Method: {choices[index].method}{share}, because {choices[index].reason}")
    methods = list(dict.fromkeys(choices[index].method for index in used))
    if len(methods) > 1 and not labelled:
        warn(
            f"the samples were restored by different methods ({', '.join(methods)}), and cannot be compared; "
            'if they are a series, give method, or label it, as with axes="TYX"'
        )
    return ", ".join(methods)
