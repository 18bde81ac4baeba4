"""Whether a picture was blurred before it was encoded, as in a camera, or afterwards, as in an editor.

Either mistake costs about 2 dB, and at a bright edge over 7. The noise rule is shown the picture as it is
stored, and predicts what the network gains by working in linear light.
"""

import math

import torch

from .._utils import srgb
from .._utils.batch import average
from ..blind.motion.lights import hidden_by, saturated
from ..noise.features import gather_evidence
from ..noise.rule import NoiseRule, predict_decoding
from .observation import Observation
from .windows import busiest_window

# The pixels that are judged, unless the PSF needs more, and the least side of them that a verdict needs.
_JUDGED_PIXELS, _LEAST_SIDE = 2**17, 16


@torch.no_grad()
def decoding_gain(
    observation: Observation, white: float, rule: NoiseRule | None, *, found: bool
) -> float | None:
    """The dB that a picture is expected to gain in linear light; `None` if the data cannot say.

    Args:
        observation: The picture, decoded.
        white: The value of white in it.
        rule: The rule, or `None` for the shipped one.
        found: Whether its PSF was found from these data.
    """
    psf = observation.psf
    if observation.dims != 2 or psf.varies or observation.result_shape != observation.y.shape:
        return None
    window = busiest_window(observation.y, 2, max(_JUDGED_PIXELS, 9 * math.prod(psf.kernel)))
    if (
        min(span.stop - span.start - size for span, size in zip(window, psf.kernel, strict=True))
        < _LEAST_SIDE
    ):
        return None
    batch = observation.batch(observation.samples[: observation.channels], window)
    light, mask = batch.observed / white, (batch.mask > 0).to(batch.observed).expand_as(batch.observed)
    if found:  # As the search does.
        mask = mask * ~hidden_by(saturated(light[None], mask[None]))[0]
    # The channel with the most contrast stands for all.
    stored = srgb.encode(light)
    best = int(average((stored - average(stored, mask)).square(), mask).argmax())
    kernel = batch.psf.expand(len(light), -1, -1)[best, None]
    # A search that gave up in linear light says nothing of the picture as it is stored.
    if kernel.max() == 1 or mask[best].sum() < _LEAST_SIDE**2:
        return None
    shown = (one.cpu().float() for one in (stored[best, None], mask[best, None], kernel))
    return float(predict_decoding(gather_evidence(*shown, found=found).features, rule))
