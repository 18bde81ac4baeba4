"""The noise rule's part in a restoration: what it is shown, and what its advice means for each sample.

The planes and time points of a channel are judged by a few of them, and all get the same advice.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import median_low
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.batch import apply
from .._utils.errors import InputError, option_name
from .._utils.messages import note, warn
from ..core.calibration import counted
from ..core.trust import JUDGED_PIXELS, as_planes, pooled
from ..noise.advice import Advice, advise, withdrawal
from ..noise.choices import CAUSES, FAMILIES, TOO_WIDE
from ..noise.features import Evidence, gather_evidence
from ..noise.rule import NoiseRule, predict
from ..serialization.checkpoint import load
from .observation import Observation
from .plan import Plan
from .windows import busiest_windows, evenly_spaced

# This many samples of a series are judged.
_JUDGED = 5
# The rule's gains are uncertain by about this many dB, so only a larger difference speaks for a mask.
_CLEAR_GAIN = 1.0
# Stated settings get a warning if they are expected to lose this many dB, or if `sigma` is below this
# fraction of the measured noise, where the rule's ladder does not reach.
_LOSS, _UNDERSTATED = 1.0, 0.3


@dataclass(frozen=True)
class Judged:
    """The rule's evidence for an observation.

    Attributes:
        rule: The rule, or `None` for the shipped one.
        samples: For each row of the evidence, its sample. One with several views has a row for each.
        series: For each sample of the observation, the number of its series.
        evidence: The rows.
    """

    rule: NoiseRule | None
    samples: np.ndarray
    series: np.ndarray
    evidence: Evidence

    def mean(self, values: Tensor, otherwise: float = 0) -> np.ndarray:
        """For each sample, the mean of a value over the rows of its series."""
        series, count = self.series[self.samples], self.series.max() + 1
        rows = np.bincount(series, minlength=count)
        return np.where(rows > 0, np.bincount(series, values.numpy(), count) / rows.clip(1), otherwise)[
            self.series
        ]

    def without(self, others: "Judged", dropped: np.ndarray) -> "Judged":
        """The evidence with that of `others` in the place of the `dropped` samples'."""
        kept, taken = np.flatnonzero(~dropped[self.samples]), np.flatnonzero(dropped[others.samples])
        evidence = apply(
            lambda own, other: torch.cat([own[kept], other[taken]]), self.evidence, others.evidence
        )
        return replace(
            self, samples=np.concatenate([self.samples[kept], others.samples[taken]]), evidence=evidence
        )


def chosen_rule(given: Any) -> NoiseRule | None:
    """The rule that the option names or is; `None` for the shipped one."""
    rule = load(given) if isinstance(given, str | os.PathLike) else given
    if not (rule is None or isinstance(rule, NoiseRule)):
        raise InputError(
            f"{option_name('rule')} must be a NoiseRule or the file of one, got a {type(rule).__name__}"
        )
    return rule


@torch.no_grad()
def judge(
    observation: Observation, wanted: np.ndarray, suspects: Any, rule: NoiseRule | None
) -> Judged | None:
    """The evidence of the `wanted` samples; `None` if none has a valid pixel.

    `suspects` is non-zero at the pixels that the inspection would mask, which are still valid in
    `observation`.
    """
    members, series = observation.series("MTZ"), np.zeros_like(observation.samples)
    series[members] = np.arange(len(members))[:, None]
    chosen = np.sort(
        [one for row in members if wanted[row].any() for one in evenly_spaced(row[wanted[row]], _JUDGED)]
    )
    rows, found = [], []
    for samples, window, batch in busiest_windows(observation, chosen.astype(int), JUDGED_PIXELS):
        signal, mask, kernels = as_planes(
            batch._replace(mask=(counted(batch) >= 1).to(batch.mask) * batch.mask)
        )
        suspect = None
        if not isinstance(suspects, int):
            suspect = observation.read_map(suspects, samples, window).to(signal.device) != 0
        rows.append(samples.repeat(batch.views))
        found.append(
            apply(lambda field: field.cpu().double(), gather_evidence(signal, mask, kernels, suspect))
        )
    if not rows:
        return None
    return Judged(rule, np.concatenate(rows), series, apply(lambda *fields: torch.cat(fields), *found))


@torch.no_grad()
def false_alarms(masked: Judged, plain: Judged) -> np.ndarray:
    """For each sample, whether its masks cost more than they gain, by the evidence with and without them.

    That is so when the suspect pixels are the scene's own, as stars are under a PSF that is too wide, and
    when the PSF fits so badly that nothing can be gained.
    """
    prediction, evidence = predict(masked.evidence.features, "linear", masked.rule), masked.evidence
    advice = advise(prediction, evidence)
    otherwise = advise(predict(plain.evidence.features, "linear", plain.rule), plain.evidence)
    fits = masked.mean(prediction.causes[:, TOO_WIDE]) < 0
    raises_gain = masked.mean(advice.gain) > plain.mean(otherwise.gain) + _CLEAR_GAIN
    # Where the rule has been shown no suspect pixel, or knows no such data, the fit of the PSF decides.
    unseen = (masked.mean(evidence.suspected) == 0) | (masked.mean(withdrawal(prediction)) > 0.5)
    helps = masked.mean(prediction.masking[:, 0] * (evidence.suspected > 0)) > 0
    pays = (helps | (fits & (raises_gain | unseen))) & (masked.mean(advice.strength, 1) > 0)
    return ~pays & np.isin(masked.series, masked.series[masked.samples])


@torch.no_grad()
def advised(plan: Plan, observation: Observation, judged: Judged, *, whole: bool, warns: bool = True) -> Plan:
    """The plan with the rule's noise levels, strengths and expected gains. What was stated stays.

    With `whole`, all of each solver's change is applied, and an expected loss is warned of unless `warns` is
    false.
    """
    advice, withdrawn = _advice(plan, observation, judged, whole)
    series, count = judged.series, judged.series.max() + 1
    strength, gains = judged.mean(advice.strength, 1).round(6), judged.mean(advice.gain, np.nan)
    causes = np.zeros(count, int)
    causes[series[judged.samples]] = advice.cause.numpy()
    reads_noise = np.array([one.solver.reads_noise for one in plan.choices])[plan.assignment.ravel()]
    raised = (judged.mean(advice.excess, 0) > 0) & (observation.sigma is None) & (not observation.is_weighted)
    # A solver takes a level for all the channels that it ties, or for none.
    for _, images in plan.groups(observation.channels):
        raised[images] = (raised[images].any(1) & np.isfinite(gains[images]).all(1))[:, None]
    sigma = np.where(raised, np.sqrt(judged.mean(advice.sigma.square(), 0)), np.nan)
    _tell(observation, sigma, strength, causes[series])
    for own, which, _ in _among(observation, judged.mean(withdrawn, 0) == 1, causes[series]):
        message = f"The noise rule was trained on no data like these{which}, so the solver runs as it is"
        note(message, "check", observation.indices(own))
    if whole and warns and not observation.is_weighted:
        understated = judged.mean(advice.sigma, 1) < _UNDERSTATED * judged.mean(judged.evidence.noise, 0)
        _warn_of_settings(observation, gains < -_LOSS, understated & reads_noise, causes[series])
    return replace(
        plan,
        sigma=torch.from_numpy(sigma).reshape(observation.axes) if raised.any() else plan.sigma,
        strength=plan.strength * strength.reshape(observation.axes),
        gains=np.where(plan.strength > 0, gains.reshape(observation.axes), 0),
    )


def _advice(plan: Plan, observation: Observation, judged: Judged, whole: bool) -> tuple[Advice, Tensor]:
    """For each row, with the rule's `withdrawal`. A picture's colours share both, to keep its hues."""
    evidence, samples = judged.evidence, judged.samples
    families = np.array([FAMILIES.index(choice.solver.capabilities.family) for choice in plan.choices])
    groups, members = np.zeros_like(observation.samples), observation.series("MTZS")
    groups[members] = members[:, :1]
    for _, images in plan.groups(observation.channels):
        groups[images] = groups[images[:, :1]]
    prediction = predict(
        evidence.features, torch.from_numpy(families[plan.assignment.flat[samples]]), judged.rule
    )
    prediction = pooled(prediction, evidence, torch.from_numpy(groups[samples]), len(groups))
    sigma = evidence.noise if observation.is_weighted else None
    if observation.sigma is not None:
        sigma = observation.sigma.detach().cpu().double().reshape(len(groups), -1).mean(1)[samples]
    return advise(prediction, evidence, sigma=sigma, whole=whole), withdrawal(prediction)


def _tell(observation: Observation, sigma: np.ndarray, strength: np.ndarray, causes: np.ndarray) -> None:
    for own, which, cause in _among(observation, np.isfinite(sigma) & (strength > 0), causes):
        message = f"The noise is taken as sigma={median_low(sigma[own]):.3g}{which}, above what was measured"
        note(f"{message}: {cause}", "noise", observation.indices(own))
    for own, which, cause in _among(observation, (strength > 0) & (strength < 1), causes):
        message = f"Only {median_low(strength[own]):.0%} of the correction is applied{which}"
        note(f"{message}: {cause}", "check", observation.indices(own))
    for own, which, cause in _among(observation, strength == 0, causes):
        message = f"the input is returned unchanged{which}, since nothing can be gained"
        warn(f"{message}: {cause}", "check", observation.indices(own))


def _warn_of_settings(
    observation: Observation, losing: np.ndarray, understated: np.ndarray, causes: np.ndarray
) -> None:
    for own, which, cause in _among(observation, losing | understated, causes):
        why = f"{option_name('sigma')} is far below the data's noise" if understated[own].any() else cause
        message = f"with these settings, the result{which} may be worse than the input"
        warn(f"{message}: {why}", "check", observation.indices(own))


def _among(
    observation: Observation, affected: np.ndarray, causes: np.ndarray
) -> Iterator[tuple[np.ndarray, str, str]]:
    """For each file that has some: the affected samples, a phrase for their count, and the usual cause."""
    for samples in observation.files():
        if len(own := samples[affected[samples]]):
            which = "" if len(samples) == 1 else f" for {len(own)} of {len(samples)} samples"
            yield own, which, list(CAUSES.values())[np.bincount(causes[own]).argmax()]
