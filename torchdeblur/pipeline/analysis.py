"""The second stage: what the data say of their PSF, defects, noise and scene. Memory plays no part in it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._utils.errors import InputError, option, option_name
from .._utils.messages import note, warn
from ..noise.rule import NoiseRule
from .blind import searches_for_psf, with_found_psf
from .choice import Choice
from .inspection.defects import Defects, find_defects, mended
from .inspection.patches import patched
from .inspection.survey import Survey, survey
from .inspection.views import without_fills
from .judgement import Judged, chosen_rule, false_alarms, judge
from .observation import Observation
from .opening import Request
from .options import RunOptions
from .scenes import SceneClass, classify

# A PSF with more than this fraction of its light at its centre blurs nothing; a solver would only smooth.
_SHARP = 0.999
# Up to this many pixels are analysed on the host. The analysis is two thousand small operations, and on so
# few pixels a device would spend its time launching them.
_ON_HOST = 2**17


@dataclass(frozen=True)
class Analysis:
    """The data as a solver is to get them, and what was learned of them.

    Attributes:
        observation: The data with their defects masked, and any PSF that was found with its noise level.
        defects: What is to be put back into the result.
        judged: What the noise rule has been shown of the data, if they came with a PSF.
        scenes: Each sample's class, if the method is to be chosen by it.
        choices: Each sample's solver, if a search for the PSF has decided it.
        gains: What each sample is expected to gain from a PSF that was found.
        has_gaps: Whether any pixel is missing.
    """

    observation: Observation
    defects: Defects | None = None
    judged: Judged | None = None
    scenes: list[SceneClass | None] = field(default_factory=list)
    choices: list[Choice] = field(default_factory=list)
    gains: np.ndarray | None = None
    has_gaps: bool = False

    def restored(self, result: Any, strength: np.ndarray) -> Any:
        """A solver's result, with what was set aside put back, given each sample's `Plan.strength`."""
        return result if self.defects is None else self.defects.restored(result, strength == 0)


def analyse(request: Request, each: Callable[..., Iterable[Any]]) -> Analysis:
    """Analyse the request's observation. `each` is `Executor.map`."""
    observation, options, analysis = request.observation, request.options, Analysis(request.observation)
    negative, device = False, observation.device
    if observation.is_readable and len(observation.samples):
        choices: list[Choice] = []
        gains = judged = None
        if request.choice and searches_for_psf(request.choice.solver):
            observation, choices, gains, _ = request.searched or with_found_psf(observation, request.choice)
        if math.prod(observation.y.shape) <= _ON_HOST:
            observation = replace(observation, device="cpu")
        if options.inspect and observation.psf.view_shape:
            observation = without_fills(observation, each)
        # Flaws are told from the scene by the PSF, which must be given and act on the data's own grid.
        on_own_grid = observation.result_shape == observation.y.shape
        inspecting = options.inspect and bool(request.psfs) and on_own_grid
        if options.remove_banding and not (inspecting and observation.dims > 1):
            raise InputError(
                f"{option_name('remove_banding')} needs an image or a volume, a PSF on its own grid, and "
                f"the inspection, which {option('inspect', False)} turns off"
            )
        sharp = _is_sharp(observation) & (inspecting and options.method is None)
        found = survey(observation, ~sharp & inspecting, each, banded=options.remove_banding)
        if options.inspect and request.psfs:
            found, judged = _judged(observation, found, ~sharp, chosen_rule(options.rule))
        missing = found.summaries["missing"].sum(1)
        negative = bool((found.summaries["low"] < 0).any())
        _note_missing(observation, missing, options.keep_nan)
        is_light = on_own_grid and _is_light(observation, options)
        defects = find_defects(observation, found, ~sharp & inspecting, sharp, is_light=is_light)
        observation = defects.masked() if defects else observation
        if sharp.any():
            observation, gains = replace(observation, strength=1.0 * ~sharp), np.zeros(observation.axes)
        analysis = Analysis(
            observation, defects, judged, choices=choices, gains=gains, has_gaps=bool(missing.any())
        )
    source, choice = request.arranged.source, None if options.has_target else request.choice
    if not (choice or options.has_target):
        by_range = source.is_plain_floats and not options.linear
        scenes = classify(analysis.observation, astronomical=source.is_fits, by_range=by_range)
        analysis = replace(analysis, scenes=scenes)
    elif choice and analysis.judged and negative and choice.solver.capabilities.family == "poisson":
        _warn_of_clipped_noise(analysis.observation, source.is_fits)
    return replace(analysis, observation=replace(analysis.observation, device=device))


def _judged(
    observation: Observation, found: Survey, wanted: np.ndarray, rule: NoiseRule | None
) -> tuple[Survey, Judged | None]:
    """The survey without the masks that the noise rule turns down, and its evidence for what is left."""
    data = mended(observation, found.flags, found.banding)
    judged = judge(data, wanted, patched(found.suspects, data.axes, data.frame, np.uint8), rule)
    suspected = np.isin(data.samples, [patch.sample for patch in found.suspects])
    if judged is None or not suspected.any():
        return found, judged
    affected = np.isin(judged.series, judged.series[suspected])
    if (plain := judge(data, wanted & affected, 0, rule)) is None:
        return found, judged
    dropped = affected & false_alarms(judged, plain)
    return found.without_suspects(dropped), judged.without(plain, dropped)


def _warn_of_clipped_noise(observation: Observation, astronomical: bool) -> None:
    """On a subtracted sky, a Poisson solver keeps the noise above zero and drops that below."""
    scenes = classify(observation, astronomical=astronomical, by_range=False)
    for samples in observation.files():
        if len(sky := samples[[bool(scenes[one] and scenes[one].scene == "sky") for one in samples]]):  # type: ignore[union-attr]
            warn(
                "on a subtracted sky, this method gives more flux than the data hold; to measure it, give "
                f"{option('target_fwhm', 'auto')}, or {option('method', 'cleanbeam')}",
                "method",
                observation.indices(sky),
            )


def _is_light(observation: Observation, options: RunOptions) -> bool:
    """Whether the result is to be non-negative where the data are.

    Above a background, noise has both signs. A method or a target that was asked for is left as it is.
    """
    asked = options.method not in (None, "auto") or options.has_target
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
