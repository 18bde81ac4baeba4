"""From the noise rule's predictions to its advice. Each step is continuous, so like data get like advice."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.batch import ramp
from .._utils.devices import resident
from .choices import CAUSES, EXCESS, STRENGTHS
from .features import Evidence

# Between these probabilities that the measured noise is too low, the excess fades in from none.
_DOUBT = (0.4, 0.8)
# A mean strength below the first figure hands the input back, and one above the second applies all of the
# change.
_STRENGTH = (0.12, 0.88)
# Where the rule has its doubts, a change is only worth the risk if it is expected to gain this many dB. If
# the whole change is expected to gain as much as the second range, it is applied in spite of them.
_WORTHWHILE, _AMPLE = (0.2, 0.6), (1.0, 2.5)
# The same as `_STRENGTH`, for a PSF that was found. Such a PSF is nearly always right or useless.
_FOUND_STRENGTH = (0.08, 0.25)
# Over this range of novelty the rule withdraws, and leaves the solver as it is. One training case in two
# hundred is so unusual; a large volume under a PSF of its own size often is.
_NOVEL = (1.8, 2.2)
_TABLE = len(EXCESS) * len(STRENGTHS)
# The lengths of a `Prediction`'s fields among a network's outputs.
OUTPUTS = (_TABLE, len(EXCESS), _TABLE, len(CAUSES), 1)
# The dB for each unit of a network's output.
_GAIN_UNIT = 5.0


class Prediction(NamedTuple):
    """What a network says of each sample, on the last axes. The choices are logits.

    Attributes:
        choice: Which pair of `EXCESS` and `STRENGTHS` is best.
        rung: Which of `EXCESS` is best, if all of the change has to be applied.
        gains: The gain in dB of each pair.
        causes: Whether the data have each of `CAUSES`.
        masking: Whether it pays to mask the suspect pixels.
        novelty: The features' Mahalanobis distance from those in training, over the root of their number.
    """

    choice: Tensor
    rung: Tensor
    gains: Tensor
    causes: Tensor
    masking: Tensor
    novelty: Tensor

    @staticmethod
    def of(outputs: Tensor) -> "Prediction":
        """From a network's outputs."""
        choice, rung, gains, causes, masking = outputs.split(OUTPUTS, -1)
        choice, rung, novelty = choice.log_softmax(-1), rung.log_softmax(-1), torch.zeros_like(masking)
        return Prediction(choice, rung, _GAIN_UNIT * gains, causes, masking, novelty)


class Advice(NamedTuple):
    """How far to trust each sample. The result to use is `y + strength * (solver(y, psf, sigma=sigma) - y)`.

    Attributes:
        sigma: The noise level to give the solver, in the data's units.
        excess: The part of that, in quadrature, beyond what a high-pass filter measures. It is 0 on white
            noise.
        strength: The fraction of the solver's change to apply. At 0, nothing can be gained.
        gain: The dB that this is expected to gain over the input.
        cause: The likeliest reason for a small gain, as an index into `td.noise.CAUSES`.

    Examples:
        >>> import pywt.data, torch, torchdeblur as td
        >>> sharp = torch.tensor(pywt.data.ascent()[::4, ::4]) / 255
        >>> advice = td.load("noise-rule")(sharp, td.psf.gaussian(2))
        >>> float(advice.strength), float(advice.gain), list(td.noise.CAUSES)[advice.cause]
        (0.0, 0.0, 'wide')
    """

    sigma: Tensor
    excess: Tensor
    strength: Tensor
    gain: Tensor
    cause: Tensor


def advise(
    prediction: Prediction,
    evidence: Evidence,
    *,
    sigma: Tensor | None = None,
    least: Tensor | float = 0.0,
    whole: bool = False,
    found: bool = False,
) -> Advice:
    """The advice for each sample.

    Args:
        prediction: The networks' mean.
        evidence: What it was made from.
        sigma: A stated noise level, which takes the place of the rule's.
        least: The least excess, in standard deviations of the data. It is also added to a stated `sigma`.
        whole: All of the solver's change has to be applied.
        found: The PSF was found from these data.
    """
    choice = _probabilities(prediction.choice).unflatten(1, (len(EXCESS), -1))
    weighted = choice * resident(choice, tuple, STRENGTHS)
    withdrawn = torch.zeros_like(evidence.noise) if found else withdrawal(prediction)
    if sigma is None:
        # Where the input is to be handed back, every rung is as good as another.
        rungs = _probabilities(prediction.rung) if whole else weighted.sum(2) + 1e-4 * choice.sum(2)
        excess = (least + (_mean_excess(rungs) * (1 - withdrawn) - least).relu()) * evidence.deviation
        sigma = _hypot(evidence.noise, excess)
    else:
        sigma = _hypot(sigma, least * evidence.deviation)
        excess = (sigma.square() - evidence.noise.square()).relu().sqrt().detach()
    gain = partial(gain_at, prediction.gains, excess / evidence.deviation)
    strength = full = torch.ones_like(evidence.noise)
    if not whole:
        strength = ramp(weighted.sum((1, 2)), *(_FOUND_STRENGTH if found else _STRENGTH))
        strength = strength * torch.maximum(
            ramp(gain(strength), *_WORTHWHILE), ramp(strength, _STRENGTH[1], 1)
        )
        strength = torch.maximum(strength, torch.maximum(ramp(gain(full), *_AMPLE), withdrawn))
    expected = gain(strength) * (strength > 0)
    return Advice(
        sigma, excess, strength, expected.lerp(expected.relu(), withdrawn), prediction.causes.argmax(1)
    )


def withdrawal(prediction: Prediction) -> Tensor:
    """From 0 for data like those in training, to 1 for data of which the rule knows nothing."""
    return ramp(prediction.novelty[:, 0], *_NOVEL)


def whole_excess(log_probabilities: Tensor) -> Tensor:
    """The excess in standard deviations of the data, from a `Prediction.rung`."""
    return _mean_excess(_probabilities(log_probabilities))


def gain_at(gains: Tensor, excess: Tensor, strength: Tensor) -> Tensor:
    """Tables of gains, interpolated at an excess in standard deviations and a strength."""
    rung = torch.where(
        excess > EXCESS[1], (excess.clamp_min(EXCESS[1]) / EXCESS[1]).log2() + 1, excess / EXCESS[1]
    )
    places = (
        (rung.clamp_max(len(EXCESS) - 1), len(EXCESS)),
        ((1 - strength) * (len(STRENGTHS) - 1), len(STRENGTHS)),
    )
    rows, columns = (
        (1 - (at[:, None] - torch.arange(count, device=at.device)).abs()).relu() for at, count in places
    )
    return (gains.reshape(len(rows), len(EXCESS), -1) * rows[:, :, None] * columns[:, None]).sum((1, 2))


def _probabilities(logarithms: Tensor) -> Tensor:
    """Squared and normalised again, so that a mean under them is not drawn aside by unlikely choices."""
    return (2 * logarithms).softmax(-1)


def _mean_excess(weights: Tensor) -> Tensor:
    raised = weights[:, 1:]
    doublings = (raised * torch.arange(raised.shape[1], device=raised.device)).sum(1) / (
        raised.sum(1) + 1e-12
    )
    return EXCESS[1] * 2**doublings * ramp(raised.sum(1) / weights.sum(1), *_DOUBT)


def _hypot(first: Tensor, second: Tensor) -> Tensor:
    """With a finite derivative at zero, and exactly the first where the second is zero."""
    unit = torch.maximum(first, second).detach().clamp_min(1e-30)
    return unit * ((first / unit).square() + (second / unit).square()).clamp_min(1e-6).sqrt()
