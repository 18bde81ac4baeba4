"""The second stage: what the data say of their PSF, defects, noise and scene. Memory plays no part in it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._utils.errors import InputError, option, option_name
from .._utils.messages import note
from .blind import searches_for_psf, with_found_psf
from .choice import Choice
from .inspection.defects import Defects, find_defects
from .inspection.survey import survey
from .noise_levels import NoiseFit, effective_sigma, fit_noise
from .observation import Observation
from .opening import Request
from .options import RunOptions
from .scenes import SceneClass, classify

# A PSF with more than this fraction of its light at its centre blurs nothing; a solver would only smooth.
_SHARP = 0.999


@dataclass(frozen=True)
class Analysis:
    """The data as a solver is to get them, and what was learned of them.

    Attributes:
        observation: The data with their defects masked, any PSF that was found, and any fitted noise level.
        defects: What is to be put back into the result.
        fits: The fits of the noise's spectrum.
        scenes: Each sample's class, if the method is to be chosen by it.
        choices: Each sample's solver, if a search for the PSF has decided it.
        has_gaps: Whether any pixel is missing.
    """

    observation: Observation
    defects: Defects | None = None
    fits: list[NoiseFit] = field(default_factory=list)
    scenes: list[SceneClass | None] = field(default_factory=list)
    choices: list[Choice] = field(default_factory=list)
    has_gaps: bool = False

    def restored(self, result: Any) -> Any:
        """A solver's result, with what was set aside put back."""
        return result if self.defects is None else self.defects.restored(result)


def analyse(request: Request, each: Callable[..., Iterable[Any]]) -> Analysis:
    """Analyse the request's observation. `each` is `Executor.map`."""
    observation, options, analysis = request.observation, request.options, Analysis(request.observation)
    if observation.is_readable and len(observation.samples):
        choices: list[Choice] = []
        if request.choice and searches_for_psf(request.choice.solver):
            observation, choices = with_found_psf(observation, request.choice)
        # Flaws are told from the scene by the PSF, which must be given and act on the data's own grid.
        on_own_grid = observation.result_shape == observation.y.shape
        inspecting = options.inspect and bool(request.psfs) and on_own_grid
        if options.remove_banding and not (inspecting and observation.dims > 1):
            raise InputError(
                f"{option_name('remove_banding')} needs an image or a volume, a PSF on its own grid, and "
                f"the inspection, which {option('inspect', False)} turns off"
            )
        sharp = _is_sharp(observation) & bool(choices or (inspecting and options.method is None))
        found = survey(observation, ~sharp & inspecting, each, banded=options.remove_banding)
        missing = found.summaries["missing"].sum(1)
        _note_missing(observation, missing, options.keep_nan)
        is_light = on_own_grid and _is_light(observation, options)
        defects = find_defects(observation, found, ~sharp & inspecting, sharp, is_light=is_light)
        observation = defects.masked() if defects else observation
        fits = fit_noise(observation) if inspecting else []
        observation = replace(observation, sigma=effective_sigma(observation, fits))
        analysis = Analysis(observation, defects, fits, choices=choices, has_gaps=bool(missing.any()))
    if request.choice or options.target_fwhm:
        return analysis
    source = request.arranged.source
    by_range = source.is_plain_floats and not options.linear
    return replace(
        analysis, scenes=classify(analysis.observation, astronomical=source.is_fits, by_range=by_range)
    )


def _is_light(observation: Observation, options: RunOptions) -> bool:
    """Whether the result is to be non-negative where the data are.

    Above a background, noise has both signs. A method or a target that was asked for is left as it is.
    """
    asked = options.method not in (None, "auto") or options.target_fwhm
    return not asked and observation.dims > 1 and observation.background is None


def _is_sharp(observation: Observation) -> np.ndarray:
    (kernels, owners), shape = observation.kernels(), observation.psf.kernel
    centres = kernels.flatten(1)[:, np.ravel_multi_index([size // 2 for size in shape], shape)]
    return np.array((centres > _SHARP).tolist())[owners] & (not observation.psf.varies)


def _note_missing(observation: Observation, missing: np.ndarray, kept: bool) -> None:
    pixels = math.prod(observation.y.shape[len(observation.axes) :])
    for samples in observation.files():
        if count := int(missing[samples].sum()):
            fate = "stay so" if kept else "narrow holes are filled in"
            note(
                f"{count} of {len(samples) * pixels} pixels are missing or saturated, and {fate}",
                "defects",
                observation.indices(samples[missing[samples] > 0]),
            )
