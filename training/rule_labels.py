"""The noise rule's labels: what each solver truly gains on a case, at every choice that the rule has."""

import functools
import random
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchdeblur as td
from torchdeblur._utils import srgb
from torchdeblur._utils.batch import average, highest, total
from torchdeblur.blind.motion.lights import hidden_by, saturated
from torchdeblur.blind.motion.solver import MISMATCH
from torchdeblur.core.inputs import prepare_inputs
from torchdeblur.noise.choices import CAUSES, EXCESS, FAMILIES, STRENGTHS, Family
from torchdeblur.operators.centred import resized
from torchdeblur.pipeline.choice import best_for
from torchdeblur.pipeline.inspection.flaws import find_flaws
from torchdeblur.pipeline.options import RunOptions
from torchdeblur.pipeline.plan import variant
from torchdeblur.pipeline.scenes import SceneClass, scene_classes
from torchdeblur.simulate import FLAWS

from .rule_cases import Case

# An error below this fraction of the data's variance counts as none.
_NEGLIGIBLE = 1e-5
# The climb up the ladder skips an excess below this fraction of the measured noise, which changes nothing. It
# ends this many dB below a best that is a gain.
_SMALL_EXCESS, _PAST_BEST = 0.55, 0.7
# Images of more pixels than this get the slow solvers less often.
_AFFORDABLE = 5000
# The Wiener filter has nearly settled at the borders after this many steps.
_WIENER_STEPS = 10
# The pixels round a blind result that are not scored, since its truth is shifted.
_MARGIN = 8


class Labelled(NamedTuple):
    """Cases of one shape, with their labels. A case that the inspection would mask is there with and without.

    Attributes:
        observed: The data less any background, `(cases, *space)`.
        psf: The PSF that the solvers had, `(cases, *kernel)`.
        valid: False at missing pixels.
        suspect: True at the pixels that the inspection masked.
        found: Whether the PSF was found from these data.
        causes: For each of `CAUSES`, whether the case has it.
        gains: In dB, `(cases, FAMILIES, EXCESS, STRENGTHS)`; NaN for a family that was not run.
        advantage: What the best choice gains by masking the suspect pixels; NaN if there are none.
        decoding: For a picture as it is stored, what it gains in linear light; otherwise NaN.
    """

    observed: Tensor
    psf: Tensor
    valid: Tensor
    suspect: Tensor
    found: Tensor
    causes: Tensor
    gains: Tensor
    advantage: Tensor
    decoding: Tensor


class _Rows(NamedTuple):
    """A batch as the solvers get it, `(rows, *space)`. The suspect pixels are as in `Flaws`."""

    observed: Tensor
    psf: Tensor
    truth: Tensor
    valid: Tensor
    background: Tensor
    causes: Tensor
    filled: Tensor
    clipped: Tensor
    outliers: Tensor

    @staticmethod
    def of(cases: Sequence[Case]) -> "_Rows":
        side = max(case.psf.shape[-1] for case in cases)
        psfs = [
            one.psf if one.psf.shape[-1] == side else resized(one.psf[None], (side, side))[0] for one in cases
        ]
        y, truth, valid = (
            torch.stack([getattr(one, name) for one in cases]) for name in ("observed", "truth", "valid")
        )
        background = y.new_tensor([one.background for one in cases]).reshape(-1, *[1] * (y.ndim - 1))
        causes = [{FLAWS[name].cause for name in one.flaws} or {"none"} for one in cases]
        has = torch.tensor([[cause in own for cause in CAUSES] for own in causes], device=y.device)
        return _Rows(y, torch.stack(psfs), truth, valid, background, has, *[torch.zeros_like(valid)] * 3)

    @property
    def suspect(self) -> Tensor:
        return self.filled | self.clipped | self.outliers

    @property
    def used(self) -> Tensor:
        return self.valid & ~self.suspect

    def inspected(self) -> "_Rows":
        found = [
            find_flaws(y[None], valid[None], torch.zeros_like(y[None]), psf, (), None, False)[:3]
            for y, valid, psf in zip(self.observed, self.valid, self.psf, strict=True)
        ]
        filled, clipped, outliers = map(torch.cat, zip(*found, strict=True))
        return self._replace(filled=filled, clipped=clipped, outliers=outliers)


@functools.cache
def _solver(family: Family, dims: int, device: torch.device) -> Any:
    """The solver that stands for a family."""
    makers: dict[str, Callable[[], Any]] = {
        "linear": lambda: td.Wiener(_WIENER_STEPS),
        "variational": td.TotalVariation,
        "wavelet": td.BOA,
        "network": lambda: td.load("unrolled"),
        "camera": lambda: td.load("unrolled", noise="camera"),
        "poisson": lambda: td.RichardsonLucy(acceleration="auto"),
        "filtered": td.WaveletWiener,
        "beam": td.CleanBeam,
    }
    return variant(makers[family](), spatial_dims=dims).to(device)


@functools.cache
def _default_family(scene: SceneClass) -> Family:
    return best_for(scene, RunOptions.of({})).solver.capabilities.family


def label_given(
    cases: Sequence[Case], choice: random.Random, *, only: Family | None = None, slow: float | None = None
) -> Labelled:
    """Label cases that have a PSF. All get the cheap Wiener filter, and some get other solvers too.

    `slow` is the share that get those; by default, it is lower for large images.
    """
    plain = _Rows.of(cases)
    masked = plain.inspected()
    doubled = (total(masked.suspect) > 0).flatten() & (total(masked.used) > 16).flatten()
    origin = torch.cat([torch.arange(len(cases), device=doubled.device), doubled.nonzero()[:, 0]])
    rows = _Rows._make(torch.cat([a, b[doubled]]) for a, b in zip(plain, masked, strict=True))
    families = [[only]] * len(cases) if only else _families(masked, choice, slow)
    gains = _no_gains(rows)
    for index, family in enumerate(FAMILIES):
        if len(chosen := origin.new_tensor([family in own for own in families])[origin].nonzero()[:, 0]):
            gains[chosen, index] = _ladder(family, _some(rows, chosen))
    best = _best(gains)
    advantage = torch.full_like(best, torch.nan)
    advantage[len(cases) :] = best[len(cases) :] - best[origin[len(cases) :]]
    return _labelled(rows, gains, found=False)._replace(advantage=advantage)


def searched(cases: Sequence[Case], search: Any, *, linear: bool = False) -> list[Case]:
    """The cases in which `search.find_psf` finds a blur, with its kernels. It may look in `linear` light."""
    found = [one._replace(psf=search.find_psf((one.decoded() if linear else one).observed)) for one in cases]
    return [case for case in found if case.psf.max() < 1]


def label_found(cases: Sequence[Case], *families: Family) -> Labelled:
    """Label cases whose kernels were `searched` for."""
    rows = _Rows.of(cases)
    # `BlindMotion` restores saturated lights apart from the rest, and hides them from the rule.
    lights = saturated(rows.observed[:, None], rows.valid[:, None].float())
    rows = rows._replace(valid=rows.valid & ~hidden_by(lights)[:, 0])
    gains = _no_gains(rows)
    for family in families:
        gains[:, FAMILIES.index(family)] = _ladder(family, rows, aligned=True)
    return _labelled(rows, gains, found=True)


def label_both(pictures: Sequence[Case], label: Callable[[Sequence[Case], Family], Labelled]) -> Labelled:
    """Label sRGB pictures as they are stored and in linear light, and with what the second gains."""
    parts = (label(pictures, "network"), label([one.decoded() for one in pictures], "camera"))
    # The cases come first as they are, and any that were masked after them.
    stored, decoded = (_best(part.gains[: len(pictures)]) for part in parts)
    parts[0].decoding[: len(pictures)] = decoded - stored
    return Labelled._make(map(torch.cat, zip(*parts, strict=True)))


def label_own(cases: Sequence[Case], family: Family, solve: Callable[[Case], td.Result]) -> Labelled:
    """Label cases by a blind solver's own results. Those take no noise level, so all rungs are alike."""
    results = [solve(case) for case in cases]
    rows = _Rows.of([case._replace(psf=one.psf) for case, one in zip(cases, results, strict=True)])
    gains, images = _no_gains(rows), torch.stack([one.image for one in results])
    gains[:, FAMILIES.index(family)] = _gains(rows, images, family)[:, None]
    return _labelled(rows, gains, found=True)


def _some(rows: _Rows, index: Tensor) -> _Rows:
    return _Rows._make(field[index] for field in rows)


def _best(gains: Tensor) -> Tensor:
    """Each case's gain at the best choice, as the mean over the solvers that were run."""
    return gains.flatten(2).amax(2).nanmean(1)


def _no_gains(rows: _Rows) -> Tensor:
    return rows.observed.new_full((len(rows.observed), len(FAMILIES), len(EXCESS), len(STRENGTHS)), torch.nan)


def _labelled(rows: _Rows, gains: Tensor, *, found: bool) -> Labelled:
    each, signal = (len(gains),), rows.observed - rows.background
    return Labelled(
        signal,
        rows.psf,
        rows.valid,
        rows.suspect,
        torch.full(each, found, device=gains.device),
        rows.causes,
        gains,
        *(gains.new_full(each, torch.nan) for _ in range(2)),
    )


def _families(rows: _Rows, choice: random.Random, slow: float | None) -> list[list[str]]:
    """The solvers for each case: often the pipeline's own choice, unless the case is large."""
    dims, pixels = rows.observed.ndim - 1, rows.observed[0].numel()
    if dims == 3:  # The wavelet solvers take a hundred times as long there.
        return [["linear", *["poisson"] * (choice.random() < (slow or 0.85))] for _ in rows.observed]
    used, affordable = rows.used | (total(rows.used) <= 16), slow or min(1, _AFFORDABLE / pixels)
    arguments: Any = {"mask": used[:, None], "background": rows.background[:, None]}
    batch, _ = prepare_inputs(rows.observed[:, None], rows.psf[:, None], dims, **arguments)
    families = []
    for scene in scene_classes(batch, astronomical=False):
        own = ["linear", *["variational"] * (choice.random() < 0.25 * affordable)]
        if choice.random() < affordable:
            own.append(_default_family(scene._replace(counts=choice.random() < 0.35)))
        if choice.random() < 0.12 * affordable and scene.scene != "signed":
            own.append(choice.choice(("poisson", "poisson", "wavelet", "beam")))
        families.append(own)
    return families


def _ladder(family: Family, rows: _Rows, *, aligned: bool = False) -> Tensor:
    """The gains `(rows, EXCESS, STRENGTHS)`. Those past the best are extrapolated, and not run."""
    y, used, dims = rows.observed, rows.used, rows.observed.ndim - 1
    measured = td.noise.estimate_sigma(y, used, spatial_dims=dims)
    deviation = average((y - average(y, used)).square(), used).sqrt().flatten()
    gains, climbing = y.new_zeros(len(y), len(EXCESS), len(STRENGTHS)), y.new_ones(len(y), dtype=torch.bool)
    # The error of a kernel that was found always counts as noise.
    least, before = MISMATCH * aligned, None
    for rung, excess in enumerate(EXCESS):
        if rung:
            slope = (gains[:, rung - 1] - gains[:, max(rung - 2, 0)]).clamp_max(0)
            gains[:, rung] = gains[:, rung - 1] + slope * ~climbing[:, None]
        matters = (excess > least) & (excess * deviation > _SMALL_EXCESS * measured)
        index = (climbing & (matters | (rung == 0))).nonzero()[:, 0]
        if not len(index):
            continue
        part, sigma = (
            _some(rows, index),
            measured.hypot(max(excess, least) * deviation)[index].clamp_min(1e-8),
        )
        given = {"mask": part.used[:, None], "background": part.background[:, None], "sigma": sigma}
        images = _solver(family, dims, y.device)(part.observed[:, None], part.psf[:, None], **given)[:, 0]
        if aligned and before is None:
            before = _error(rows._replace(truth=_aligned(rows.truth, y)), y, family)
            rows = rows._replace(truth=_aligned(rows.truth, images))
            part = rows
        gains[index, rung] = _gains(part, images, family, None if before is None else before[index])
        best = gains[:, : rung + 1, 0].amax(1)
        climbing &= (best < 0) | (gains[:, rung, 0] > best - _PAST_BEST)
    return gains


def _aligned(truth: Tensor, image: Tensor) -> Tensor:
    """The truth at the quarter-pixel shift that best matches the image's edges, with NaN in its margin."""
    (height, width), spectrum = truth.shape[1:], torch.fft.rfft2
    edges = [
        spectrum(torch.stack([one.diff(dim=1)[..., 1:], one.diff(dim=2)[:, 1:]], 1)) for one in (image, truth)
    ]
    cross, device = (edges[0] * edges[1].conj()).sum(1), truth.device
    steps = torch.arange(-4 * _MARGIN + 4, 4 * _MARGIN - 3, device=device) / 4
    along, half = (functools.partial(one, device=device) for one in (torch.fft.fftfreq, torch.fft.rfftfreq))
    down = (2j * torch.pi * steps[:, None] * along(height - 1)).exp()
    across = (2j * torch.pi * half(width - 1)[:, None] * steps).exp()
    best = (down @ cross @ across).real.flatten(1).argmax(1)
    rows, columns = (steps[index][:, None, None] for index in (best // len(steps), best % len(steps)))
    # Mirrored, so that no edge of the frame rings.
    whole = torch.cat([truth, truth.flip(1)], 1)
    whole = torch.cat([whole, whole.flip(2)], 2)
    phase = rows * along(2 * height)[:, None] + columns * half(2 * width)
    moved = torch.fft.irfft2(spectrum(whole) * (-2j * torch.pi * phase).exp(), whole.shape[1:])
    inner = moved[:, _MARGIN : height - _MARGIN, _MARGIN : width - _MARGIN]
    return torch.nn.functional.pad(inner, (_MARGIN,) * 4, value=torch.nan)


def _error(rows: _Rows, image: Tensor, family: Family) -> Tensor:
    """The mean squared error in dB. A camera's picture is scored as it is seen."""
    scored, truth = rows.valid & rows.truth.isfinite(), rows.truth.nan_to_num(0)
    floor = _NEGLIGIBLE * average((rows.observed - average(rows.observed, rows.used)).square(), rows.used)
    if family == "camera":
        image, truth = (srgb.encode(one.clamp(0, 1)) for one in (image, truth))
    return 10 * (average((image - truth).square(), scored) + floor + 1e-20).log10().flatten()


def _gains(rows: _Rows, images: Tensor, family: Family, before: Tensor | None = None) -> Tensor:
    """The gain of each of the `STRENGTHS`, with the suspect pixels put back as the pipeline does."""
    y = rows.observed - rows.background
    white = torch.where(total(rows.clipped) > 0, highest(y, rows.clipped), torch.inf)
    images = torch.where(rows.clipped, y, images.nan_to_num(1e6, 1e6, -1e6).minimum(white))
    images, kept = torch.where(rows.filled, y, images), torch.where(rows.outliers, images, y)
    after = torch.stack([_error(rows, kept.lerp(images, strength), family) for strength in STRENGTHS], 1)
    gains = (_error(rows, y, family) if before is None else before)[:, None] - after
    if before is not None:  # The input is in its own place.
        gains[:, -1] = 0
    return gains
