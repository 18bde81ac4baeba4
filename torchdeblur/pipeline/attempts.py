"""Run a job, check its result, and try again more gently if the check fails."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch

from .._utils.messages import note, warn
from ..core.result import Result
from ..solvers.matching import PSFMatching
from ..tiling.job import Job, Sample
from .counts import stops_itself, with_counts, with_series_counts
from .execution import execute
from .noise_levels import Fit, fitted_sigmas
from .options import Options
from .verification import FLUX, RESIDUAL, doubts

_RETRIES = 2
# Each retry takes the noise to be this many times larger, and a count to be as many times smaller.
_GENTLER = 3


@contextmanager
def checked_result(
    job: Job, fits: Sequence[Fit], leading: str, options: Options, dtype: torch.dtype, *, blind: bool
) -> Iterator[Result]:
    """`execute`, with a warning if the result cannot be believed. The caller's settings always stand."""
    counted = np.array([stops_itself(one) for one in job.solvers])[np.broadcast_to(job.assignment, job.axes)]
    # A fit rests on the PSF as it was given, and says nothing of a result for which that was only a start.
    # A linear filter to a target is judged before it runs.
    fits = [] if job.solvers[0].estimates_psf or isinstance(job.solvers[0], PSFMatching) else fits
    free_noise, first = options.sigma is None and not job.weighted, with_series_counts(job, leading)
    ours, job = first is not job, first
    for left in reversed(range(_RETRIES + 1)):
        with execute(job, options, dtype, blind=blind) as result:
            failed = doubts(result.image, fits, uniform=not job.psf.varies)
            # A gentler run cannot fit the data better.
            mendable = [
                sample
                for sample, reason in failed.items()
                if reason not in (RESIDUAL, FLUX)
                and (counted[sample] or (free_noise and _reads_noise(job, sample)))
            ]
            if not (mendable and left):
                for reason in dict.fromkeys(failed.values()):
                    count = sum(found == reason for found in failed.values())
                    which = (
                        "the result"
                        if counted.size == 1
                        else f"the result for {count} of {counted.size} samples"
                    )
                    warn(f"{which} may be worse than the input: {reason}")
                yield replace(result, reason="calibration") if ours else result
                return
        note(f"A result failed its check, and is restored again more gently: {failed[mendable[0]]}")
        mendable = list(dict.fromkeys(one for sample in mendable for one in job.together(sample)))
        counts = {one: max(1, int(result.iterations[one]) // _GENTLER) for one in mendable if counted[one]}
        ours, job = ours or bool(counts), with_counts(job, counts)
        if free_noise:
            sigma = (
                torch.full(job.axes, torch.nan, dtype=torch.float64)
                if job.sigma is None
                else job.sigma.clone()
            )
            fitted = fitted_sigmas(fits)
            for sample in mendable:
                sigma[sample] = _GENTLER * np.fmax(float(sigma[sample]), fitted.get(sample, np.nan))
            job = replace(job, sigma=sigma)


def _reads_noise(job: Job, sample: Sample) -> bool:
    return any(getattr(module, "reads_noise", False) for module in job.solver(sample).modules())
