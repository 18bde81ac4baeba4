"""Where an ultrasound clip shows echoes, as against labels and the black surround."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

# The fan is found from this many frames at the start of a clip: about half a heartbeat.
LEAD_IN = 16
# Echoes change by at least this share of what the liveliest part does; compression flickers by less.
_LEAST_CHANGE = 0.05
# Changing strokes thinner than this, in pixels, are text or a trace.
_STROKE = 7
# Regions with less than this share of the largest one's area are not images, as a second view would be.
_LEAST_AREA = 0.1
# A scanner's screen has at least this share of its area outside the fan, and that is mostly black: below
# this share of the fan's brightness.
_LEAST_SURROUND = 0.2
_BLACK = 0.05


def find_fan(frames: Tensor) -> Tensor:
    """True, `(H, W)`, in the broad regions of a clip `(T, H, W)` that change from frame to frame.

    Speckle never stands still, and labels do. A pixel that never changes is left out even inside the fan.
    """
    values = frames.detach().cpu().double().numpy()
    change = np.nan_to_num(np.abs(np.diff(values, axis=0)), posinf=0).mean(0)
    # A median, so that a blinking label does not spread into its still surround.
    local = ndimage.median_filter(change, 5)
    moving = (local > _LEAST_CHANGE * np.percentile(local, 99)).astype(np.uint8)
    regions, _ = ndimage.label(ndimage.grey_opening(ndimage.grey_closing(moving, 3), _STROKE))
    areas = np.bincount(regions.ravel())
    areas[0] = 0
    broad = (areas > 0) & (areas >= _LEAST_AREA * areas.max())
    return torch.from_numpy(broad[regions] & (change > 0)).to(frames.device)


def looks_like_ultrasound(frames: Tensor) -> bool:
    """Whether a clip `(T, H, W)` has a fan, with a still and mostly black surround."""
    fan = find_fan(frames)
    if not fan.any() or fan.float().mean() > 1 - _LEAST_SURROUND:
        return False
    # Black bars round a film leave two of its borders in the picture.
    borders = torch.stack([edge.float().mean() for edge in (fan[0], fan[-1], fan[:, 0], fan[:, -1])])
    bright = frames[:, fan].nan_to_num().amax(1).median()
    still = (frames[1:, ~fan] == frames[:-1, ~fan]).float().mean() > 0.5
    return bool((borders > 0.5).sum() < 2 and still and frames[0, ~fan].abs().nanmedian() < _BLACK * bright)
