"""`td.restore` with no setting on odd scenes and flawed data, and the solvers as layers on some of those."""

import re
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import torchdeblur as td

from . import flaws
from .measure import seconds, table, threads
from .odd_scenes import SCENES

# Draw 0 was looked at while the rule was designed.
REPORTED = 1
_LAYER_FLAWS = ("White noise", "JPEG at 75 to 95", "Enlarged", "Shifted by half a pixel")


class Outcome(NamedTuple):
    gain: float
    expected: float
    masked: float
    unchanged: bool
    notes: list


def gain(y, image, truth):
    return float(10 * np.log10(np.mean(np.square(y - truth)) / np.mean(np.square(np.asarray(image) - truth))))


def outcome(y, truth, psf, **keywords):
    """The gain in dB over the input, what was expected of it, and the fraction of the pixels that were masked."""
    with warnings.catch_warnings(action="ignore"):
        done = td.restore(y.astype(np.float32), psf, **keywords)
    masked = sum(int(count) for note in done.notes for count in re.findall(r"^(\d+) .* masked", note))
    found = gain(y, done.image.data, truth)
    return Outcome(found, done.expected_gain, masked / y.size, done.reason == "unchanged", done.notes)


def attainable(y, truth, psf):
    """The best gain of the default solver or of total variation, over noise levels that the truth chooses."""
    levels = y.std() * np.geomspace(0.01, 1, 6)
    return max(
        outcome(y, truth, psf, method=method, sigma=float(level)).gain
        for method in (None, "tv")
        for level in levels
    )


def row(name, outcomes):
    gains = np.array([one.gain for one in outcomes])
    error = np.median([abs(one.expected - one.gain) for one in outcomes])
    counts = ((gains < -1).sum(), sum(one.unchanged for one in outcomes))
    return name, len(gains), f"{gains.mean():.1f}", f"{gains.min():.1f}", *counts, f"{error:.1f}"


def layers(cases):
    solvers = {"`Wiener(5)`": td.Wiener(5), "`BOA()`": td.BOA(), "`unrolled`": td.load("unrolled")}
    rows = []
    for flaw in _LAYER_FLAWS:
        own = [
            case[2:]
            for case in cases
            if case[1] == flaw and case[0] in ("Photographs", "Specimens", "Signed")
        ]
        cells = []
        for solver in solvers.values():
            scores = [
                [
                    gain(y, solver(torch.tensor(y), psf, sigma=sigma), truth)
                    for sigma in (None, td.noise.estimate_sigma(torch.tensor(y)))
                ]
                for y, truth, psf in own
            ]
            (ruled, measured), worst = np.mean(scores, 0), np.min(scores, 0)[0]
            cells.append(f"{ruled:.1f} ({worst:.1f}) / {measured:.1f}")
        rows.append([flaw, *cells])
    return table(["", *solvers], rows)


def costs(device):
    """The times with the rule over those without it: of a layer, and of a whole call on a megapixel."""
    case = flaws.Case("Photographs", 0)
    y, psf = (torch.tensor(one, dtype=torch.float32, device=device) for one in (case.noisy(), case.psf))
    small, large = y.tile(2, 2)[:128, :128], torch.cat([y, y.flip(0)]).tile(5, 10)[:1024, :1024]
    ruled, plain = td.Wiener(5), td.Wiener(5)
    plain.uses_rule = False
    with threads(1), warnings.catch_warnings(action="ignore"):
        layer = seconds(partial(ruled, small, psf), partial(plain, small, psf), repeats=40)
        call = seconds(
            *(partial(td.deblur, large, psf, method="boa", inspect=on) for on in (True, False)), repeats=1
        )
    return layer[0] / layer[1], call[0] / call[1]


@torch.no_grad()
def run(device):
    cases = list(flaws.suite(REPORTED))
    found = [outcome(*case[2:]) for case in cases]

    def having(names, column=1):
        return [one for case, one in zip(cases, found, strict=True) if case[column] in names]

    groups = {
        "Clean": flaws.CLEAN,
        "Flaws like those in training": flaws.TRAINED,
        "Flaws kept out of it": flaws.UNTRAINED,
    }
    by_flaw = []
    for name, group in groups.items():
        by_flaw += [row(f"**{name}**", having(group)), *(row(flaw, having([flaw])) for flaw in group)]
    header = ["", "Cases", "Mean", "Worst", "Lose over 1 dB", "Handed back", "Error of `expected_gain`"]
    by_scene = [*(row(kind, having([kind], 0)) for kind in SCENES), row("**All**", found)]
    clean = having(flaws.CLEAN)
    missed = sum(attainable(*case[2:]) > 3 for case, one in zip(cases, found, strict=True) if one.unchanged)
    layer, call = costs(device)
    return f"""
The gain in dB of `td.restore(y, psf)` over its input, with no setting; the error is a median. `benchmarks/flaws.py` makes the
cases with NumPy, SciPy and Pillow, from BSD68, Kodak, Set12, scikit-image's pictures and formulas. The noise rule was trained on none
of those. Images are about 100², and the noise is 1.5 to 15% of the blurred scene's standard deviation. The rule was designed with
another draw of the same scenes in view.

{table(header, by_flaw)}

{table(header, by_scene)}

Of the {len(clean)} clean cases, {sum(one.masked > 0 for one in clean)} had a pixel masked. Of the cases that were handed back, {missed} could have
gained 3 dB at the best noise level. The inspection and the rule make `method="boa"` on a megapixel take {call:.2f} times as long.

Solvers that are called directly, on the photographs, specimens and signed scenes: the mean gain with their own noise level (the
worst), and after the stroke with only the high-pass estimate. The rule makes `Wiener(5)` at 128² take {layer:.2f} times as long.

{layers(cases)}
"""
