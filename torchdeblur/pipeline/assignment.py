"""Which solver each sample gets."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.inputs import prepare_inputs
from ..tiling.job import Job, Sample
from .arrangement import TIED
from .choice import Choice, Request, best_for, takes_network
from .crops import looks, representative_crop
from .scenes import SceneClass, classify_scenes, is_colour

# A larger sample is classified on a crop of this many pixels.
_CHOICE_PIXELS = 2**20
# At most this many samples of a group are looked at.
_VOTERS = 7


def assign_solvers(job: Job, leading: str, request: Request) -> tuple[list[Choice], Any]:
    """The solvers, and for each sample the index of its own.

    The colours of a picture, the planes of a stack and the frames of a series vote for one solver. Samples
    along any other axis are independent, so that none depends on what else is in the batch.
    """
    tied = [axis in TIED for axis in leading]
    kinds: dict[Sample, SceneClass] = {}
    groups = list(voting_groups(job.axes, tied, _VOTERS))
    found: dict[Sample, SceneClass] = {}
    for look in looks(job, [sample for _, voters in groups for sample in voters], _CHOICE_PIXELS):
        found |= zip(look.samples, classify_scenes(look.batch, request.astronomical), strict=True)
    for members, voters in groups:
        if votes := Counter(found[sample] for sample in voters if sample in found):
            kinds |= dict.fromkeys(members, votes.most_common(1)[0][0])
    if job.channels and job.axes[-1] == 3 and job.dims == 2:
        for members, _ in voting_groups(job.axes, [*tied[:-1], True], 1):
            votes = Counter(kinds[sample] for sample in members if sample in kinds)
            common = votes.most_common(1)[0][0] if votes else None
            if common and takes_network(common, request) and _shows_colour(job, members[len(members) // 2]):
                kinds |= dict.fromkeys(members, common._replace(colour=True))
    classes = list(dict.fromkeys(kinds.values())) or [SceneClass("signal", False)]
    # A group with no valid pixel joins the first solver, which warns of it.
    assignment = np.zeros(job.axes, int)
    for sample, kind in kinds.items():
        assignment[sample] = classes.index(kind)
    return [best_for(kind, request) for kind in classes], assignment


def _shows_colour(job: Job, sample: Sample) -> bool:
    """Whether the three channels of a sample's image are one picture's."""
    channels = [(*sample[:-1], channel) for channel in range(3)]
    window = representative_crop(job.y, job.dims, _CHOICE_PIXELS, channels[1])
    cut = replace(job, sigma=None).cut_stacked(channels, [window] * 3)
    return is_colour(prepare_inputs(**cut, spatial_dims=None)[0])


def voting_groups(
    axes: Sequence[int], tied: Sequence[bool], most: int
) -> Iterator[tuple[list[Sample], list[Sample]]]:
    """The samples that differ only along the tied axes, and at most `most` of them, evenly spaced."""
    within = list(np.ndindex(*(length if joined else 1 for length, joined in zip(axes, tied, strict=True))))
    for group in (
        np.ndindex(*(1 if joined else length for length, joined in zip(axes, tied, strict=True)))
        if within
        else ()
    ):
        members = [tuple(a + b for a, b in zip(group, one, strict=True)) for one in within]
        yield members, list(dict.fromkeys(members[int((i + 0.5) * len(members) / most)] for i in range(most)))
