"""Run a plan, check its result, and restore again more gently what fails."""

from dataclasses import replace

import numpy as np
import torch

from .._utils.messages import note, warn
from ..core.result import Result
from ..solvers.matching import PSFMatching
from .analysis import Analysis
from .execution import Executor
from .observation import Observation
from .plan import Plan
from .planning import with_tied_sigma
from .verification import described, symptoms

_RETRIES = 2
# Each retry takes the noise to be this many times larger, and a count to be as many times smaller.
_GENTLER = 3


def run_checked(executor: Executor, analysis: Analysis, plan: Plan) -> tuple[Plan, Result]:
    """The plan that ran last, with its counts, and its result. What the caller has stated always stands."""
    observation, first = analysis.observation, plan.choices[0].solver
    # A fit rests on the PSF as it was given, and says nothing of a result for which that was only a start.
    # A linear filter to a target is judged before it runs.
    fits = [] if first.estimates_psf or isinstance(first, PSFMatching) else analysis.fits
    free_noise = executor.options.sigma is None and not observation.is_weighted
    reads_noise = [
        any(getattr(part, "reads_noise", False) for part in one.solver.modules()) for one in plan.choices
    ]
    can_change = plan.stops_itself() | (free_noise & np.array(reads_noise)[plan.assignment.ravel()])

    result = executor.run(observation, plan)
    failed = symptoms(result.image, observation, fits)
    for _ in range(_RETRIES):
        # A gentler run cannot fit the data better.
        mendable = [one for one, why in failed.items() if why not in ("residual", "flux") and can_change[one]]
        if not mendable:
            break
        for samples in observation.files():
            if len(own := np.intersect1d(samples, mendable)):
                why = described(failed[own[0]])
                message = f"A result failed its check, and is restored again more gently: {why}"
                note(message, "check", observation.indices(own))
        images = [rows[np.isin(rows, mendable).any(1)] for _, rows in plan.groups(observation.channels)]
        again = np.concatenate([rows.ravel() for rows in images])
        plan = _gentler(plan, analysis, result, again, free_noise)
        result = executor.run(observation, plan, redo=(result, again))
        failed = symptoms(result.image, observation, fits)
    _warn_of(failed, observation)
    reason = "calibration" if plan.counts.any() else result.reason
    if analysis.defects and analysis.defects.sharp.any():
        reason = "unchanged"
    return plan.with_counts(result.iterations), replace(result, reason=reason)


def _gentler(plan: Plan, analysis: Analysis, result: Result, samples: np.ndarray, free_noise: bool) -> Plan:
    counts, counted = plan.counts.flatten(), samples[plan.stops_itself()[samples]]
    counts[counted] = np.maximum(1, result.iterations.flatten().numpy()[counted] // _GENTLER)
    plan = replace(plan, counts=counts.reshape(plan.counts.shape))
    if not free_noise:
        return plan
    fitted = np.full(len(counts), np.nan)
    for fit in analysis.fits:
        fitted[fit.samples] = fit.spectrum.sigma.tolist()
    sigma = np.full(len(counts), np.nan) if plan.sigma is None else plan.sigma.numpy().flatten()
    sigma[samples] = _GENTLER * np.fmax(sigma, fitted)[samples]
    plan = replace(plan, sigma=torch.from_numpy(sigma).reshape(plan.counts.shape))
    return with_tied_sigma(plan, analysis.observation)


def _warn_of(failed: dict[int, str], observation: Observation) -> None:
    for samples in observation.files():
        for symptom in dict.fromkeys(failed[one] for one in samples if one in failed):
            own = samples[[failed.get(one) == symptom for one in samples]]
            which = (
                "the result" if len(samples) == 1 else f"the result for {len(own)} of {len(samples)} samples"
            )
            warn(
                f"{which} may be worse than the input: {described(symptom)}",
                "check",
                observation.indices(own),
            )
