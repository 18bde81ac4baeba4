"""The second stage: what the data say of their PSF, defects, noise and scene. Memory plays no part in it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._utils.messages import note
from .blind import searches_for_psf, with_found_psf
from .choice import Choice
from .inspection.defects import Defects, find_defects
from .inspection.survey import survey
from .noise_levels import NoiseFit, effective_sigma, fit_noise
from .observation import Observation
from .opening import Request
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
    """

    observation: Observation
    defects: Defects | None = None
    fits: list[NoiseFit] = field(default_factory=list)
    scenes: list[SceneClass | None] = field(default_factory=list)
    choices: list[Choice] = field(default_factory=list)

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
        inspecting = (
            options.inspect and bool(request.psfs) and observation.result_shape == observation.y.shape
        )
        sharp = _is_sharp(observation) & bool(choices or (inspecting and options.method is None))
        found = survey(observation, ~sharp & inspecting, each)
        _note_missing(observation, found.summaries["missing"].sum(1), options.keep_nan)
        defects = find_defects(observation, found, ~sharp & inspecting, sharp)
        observation = defects.masked() if defects else observation
        fits = fit_noise(observation) if inspecting else []
        observation = replace(observation, sigma=effective_sigma(observation, fits))
        analysis = Analysis(observation, defects, fits, choices=choices)
    if request.choice or options.target_fwhm:
        return analysis
    return replace(analysis, scenes=classify(analysis.observation, request.arranged.source.is_fits))


def _is_sharp(observation: Observation) -> np.ndarray:
    (kernels, owners), shape = observation.kernels(), observation.psf.kernel
    centres = kernels.flatten(1)[:, np.ravel_multi_index([size // 2 for size in shape], shape)]
    return np.array((centres > _SHARP).tolist())[owners] & (not observation.psf.varies)


def _note_missing(observation: Observation, missing: np.ndarray, kept: bool) -> None:
    pixels = math.prod(observation.y.shape[len(observation.axes) :])
    for samples in observation.files():
        if count := int(missing[samples].sum()):
            fate = "kept" if kept else "filled in"
            note(
                f"{count} of {len(samples) * pixels} pixels are missing or saturated, and are {fate}",
                "defects",
                observation.indices(samples[missing[samples] > 0]),
            )
