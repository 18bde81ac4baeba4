"""The first stage: from what the caller gave to an `Observation`. All that can be refused early is, here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from .. import io
from .._utils.devices import has_float64, pick_device
from .._utils.errors import InputError, option
from .._utils.limits import MOST_NOISE, check_found_size
from .._utils.messages import Note, emit, note, recorded_notes
from .._utils.tracing import readable
from ..io.memory import available_memory
from ..io.pictures import is_from_camera
from ..psf.forms import Form, Plain
from . import outputs, psf_files
from .arrangement import Arrangement
from .arrays import pixelwise
from .blind import Searched, searches_for_psf, with_found_psf
from .choice import Choice, stated_choice
from .encoding import decoding_gain
from .judgement import chosen_rule
from .noise_maps import with_noise_maps
from .observation import Observation
from .options import RunOptions
from .psf_building import arrange, build_psf
from .psf_sources import Kernels, PsfSource, inputs_of, parse_psf, psfs_for
from .sensor import Sensor
from .sources import Source, with_implied_options
from .spectra import line_of, note_columns

# Pixels that take under this fraction of the memory are read once, and not again by each stage.
_LOADED_FRACTION = 1 / 64
# Far more pictures are a camera's than in the rule's training, so linear light has to be expected to lose
# this many dB before it is given up.
_CLEAR_LOSS = 0.25


@dataclass(frozen=True)
class Request:
    """An image that is open, with all that the caller has asked for it.

    Attributes:
        options: The caller's, with what the image implies.
        psfs: Where its PSF came from; nothing if that is to be found.
        choice: The method, unless the data are to decide.
        arranged: The way between the source's axes and the observation's.
        sensor: The way between their units.
        observation: The data.
        template: An image with the result's shape, axes and calibration, and the source's type.
        searched: What `with_found_psf` gave, if the search has run already.
    """

    options: RunOptions
    psfs: list[PsfSource]
    choice: Choice | None
    arranged: Arrangement
    sensor: Sensor
    observation: Observation
    template: io.Image
    searched: Searched | None = None


def loading_limit(options: RunOptions) -> float:
    """The most bytes of a file to hold in memory. On a cluster, the workers read for themselves."""
    return 0 if options.on_cluster else _LOADED_FRACTION * (options.max_memory or available_memory())


def open_request(
    source: Source, psf: Any, options: RunOptions, choose: Callable[..., Choice | None] = stated_choice
) -> Request:
    """Check a call, and arrange its data. A batch of files passes a `choose` that loads a checkpoint once."""
    # Most photographs on the web have lost their EXIF, so their format is enough for the pixels to be asked.
    image, labelled = source.image, is_from_camera(source.image)
    in_doubt = options.inspect and (image.format == "photo" or (labelled and image.format != "raw"))
    notes: list[Note] = []
    try:
        with recorded_notes(quiet=True) as notes:
            request = _opened(source, psf, options, choose, camera=labelled or in_doubt)
            if not (in_doubt and options.linear is None and request.sensor.white):
                return request
            request, linear = _with_verdict(request, request.sensor.white)
        if linear or (linear is None and labelled):
            return request
        notes = []
    finally:
        emit(notes)
    if linear is not None:
        note(
            "The picture looks blurred after it was encoded, so it is restored as it is stored; "
            f"{option('linear')} decodes it first",
            "sensor",
        )
    return _opened(source, psf, options, choose, camera=False)


def _with_verdict(request: Request, white: float) -> tuple[Request, bool | None]:
    """The request with any PSF that had to be found for this, and whether it is to stay in linear light."""
    observation, found = request.observation, not request.psfs
    if found:
        if not (request.choice and searches_for_psf(request.choice.solver)):
            return request, None
        searched = with_found_psf(observation, request.choice)
        request, observation = replace(request, searched=searched), searched.observation
        if searched.sharp:  # It comes back as it was either way.
            return request, True
    gain = decoding_gain(observation, white, chosen_rule(request.options.rule), found=found)
    return request, None if gain is None else gain > -_CLEAR_LOSS


def _opened(
    source: Source, psf: Any, options: RunOptions, choose: Callable[..., Choice | None], *, camera: bool
) -> Request:
    psfs = parse_psf(psf, options)
    options = with_implied_options(options, source, blind=not psfs, camera=camera)
    psfs = psfs_for(source, psfs, options)
    outputs.check_outputs(options.written, [source.path, *inputs_of(psfs, options)], options.overwrite)
    outputs.check_figure(options.report)
    if not psfs:
        check_found_size(options.psf_size or (), source.shape)
    if options.inspect and "BAYERPAT" in source.image.metadata.get("fits_header", ()):
        raise InputError(
            "the image is a Bayer mosaic (BAYERPAT), whose colours a blur would mix; demosaic it first, or "
            f"give {option('inspect', False)} if it is not one"
        )
    choice = choose(options, has_psf=bool(psfs))
    if choice is not None:
        solver, built_in = choice.solver.with_psf()
        choice = choice._replace(solver=solver)
        psfs = psfs if built_in is None else [Kernels(built_in, solver.spatial_dims)]
        psfs = [_for_solver(one, getattr(solver, "spatial_dims", None)) for one in psfs]

    arranged = _arranged(source, psfs, options)
    weighs = choice is None or choice.solver.weighs_pixels
    options = with_noise_maps(options, source, weighs=weighs, line=arranged.geometry.line)
    form = build_psf(psfs, arranged, options)
    template = outputs.result_template(arranged, form, options.oversample)
    template = arranged.deskewed(
        template, [n * options.oversample for n in (form.factors if form else (1, 1))]
    )
    outputs.check_writable(options, template, form)
    _note_psf(psfs, form, arranged, options)
    return Request(options, psfs, choice, arranged, *_observed(arranged, form, options), template)


def _arranged(source: Source, psfs: Sequence[PsfSource], options: RunOptions) -> Arrangement:
    """The source as its PSFs call for. A table of spectra is never blurred across its columns unasked."""
    if options.axes and source.image.format == "text":
        source = source._replace(image=replace(source.image, format=""))
    arranged = arrange(
        source if torch.is_tensor(source.pixels) else source.loaded(loading_limit(options)), psfs
    )
    if line := arranged.geometry.line:
        note_columns(source, line)
        if options.oversample > 1 and line.step:
            raise InputError(f"{option('oversample')} cannot refine a table's x; give the spectrum alone")
    elif source.image.format == "text" and min(source.shape) > 1 and line_of(source):
        raise InputError(
            f"the table is a spectrum, so its PSF must be a model such as {option('psf', 'gaussian:2')}, or "
            f"one column with or without an x; if it is a picture, give {option('axes', 'YX')}"
        )
    return arranged


def _for_solver(psf: PsfSource, spatial_dims: int | None) -> PsfSource:
    """A solver that was built with `spatial_dims` reads bare kernels by it."""
    bare = isinstance(psf, Kernels) and not psf.stated and spatial_dims is not None
    return Kernels(psf.given, spatial_dims) if bare else psf  # type: ignore[union-attr]


def _observed(arranged: Arrangement, form: Form | None, options: RunOptions) -> tuple[Sensor, Observation]:
    source, device = arranged.source, options.device
    # A scheduler's workers may have a device that this machine lacks.
    if device is not None and not options.scheduler:
        device = pick_device(device)
    elif device is None and torch.is_tensor(source.pixels) and not source.pixels.is_cpu:
        device = source.pixels.device
    asked = source.pixels.dtype if options.dtype in (None, "same") else options.dtype
    precise = str(asked).endswith("float64") and (bool(options.scheduler) or has_float64(device))
    dtype = torch.float64 if precise else torch.float32
    sensor = Sensor.of(options, arranged, dtype, form if options.inspect else None)
    if isinstance(options.sigma, float) and torch.is_tensor(source.pixels) and readable(source.pixels):
        _check_sigma(options.sigma, source.pixels)
    start = arranged.like_result("start", options.start)
    observation = Observation.of(
        sensor.observed(arranged.raw),
        Plain(torch.ones(1, 1), 2) if form is None else form,
        options.sigma,
        labels=arranged.leading,
        channels=max(1, arranged.image_channels),
        mask=arranged.beside("mask", options.mask),
        background=sensor.background,
        variance=arranged.beside("variance", options.variance),
        start=None if start is None else sensor.to_linear(start),
        transparent=arranged.transparent(),
        # On a cluster, each worker picks the device for itself.
        device=None if options.on_cluster else device,
    )
    if source.masked is None:
        return sensor, observation
    mask = arranged.beside("mask", torch.from_numpy(~source.masked))
    mask = mask if observation.mask is None else pixelwise(torch.mul, mask, observation.mask)
    return sensor, replace(observation, mask=mask)


def _check_sigma(sigma: float, pixels: torch.Tensor) -> None:
    peak = float(pixels.detach().float().nan_to_num(0, 0, 0).abs().max()) if pixels.numel() else 0
    if sigma > MOST_NOISE * peak > 0:
        raise InputError(
            f"{option('sigma', sigma)} is past the limit of {MOST_NOISE:g} times the largest pixel, "
            f"{peak:g}; "
            "it is the noise's standard deviation in the image's own units"
        )


def _note_psf(
    psfs: Sequence[PsfSource], psf: Form | None, arranged: Arrangement, options: RunOptions
) -> None:
    lengths = zip(arranged.leading, arranged.axes, strict=True)
    planes = arranged.dims == 2 and math.prod(n for axis, n in lengths if axis not in "CS") > 1
    if psf is None and (planes or options.measurement) and not options.method:
        note(
            "Each plane is searched for camera shake; a microscope's or telescope's blur needs "
            f"{option('psf')}",
            "psf",
        )
    elif psf is not None and not isinstance(psfs[0], Kernels):
        note(f"PSF: {psf_files.describe(psf)}{', applied plane by plane' if planes else ''}", "psf")
