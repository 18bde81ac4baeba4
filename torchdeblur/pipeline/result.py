"""What `td.restore` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from .. import io
from .._utils.checks import broadcasts
from .._utils.conversions import as_tensor
from .._utils.errors import InputError
from .._utils.messages import Note
from ..core.result import Reason
from .plan import Plan


@dataclass(frozen=True)
class Restored:
    """What `restore` returns.

    Attributes:
        image: The result, with the input's axes and calibration, in its units and not clipped.
        psf: The PSF that was used or found, with a sum of 1.
        method: The method's name; several, separated by commas, if the samples had different ones.
        iterations: The most steps that any sample took.
        notes: What was chosen, masked or warned of. Each is a `Note`, and reads as a sentence.
        reason: Why the run ended; see `Result`.
        counts: The steps of each sample.
        expected_gain: The dB over the input that the noise rule predicts, as a mean over the samples. It is 0
            where the input is handed back, and `None` if the rule was not asked. `plan.gains` has each
            sample's.
        target_fwhm: The width of the target PSF in pixels of the input, or one for each axis if they differ.
        errors: With `errors=True`, each pixel's standard deviation. That is the noise, and not the bias.
        noise_draws: The draws of the result's noise that it comes from, `(draws, *image.shape)`, if they fit
            in memory. They hold its correlations; see `aperture_error`.
        plan: The `Plan` that gave this result and its errors; `None` for a burst.

    Examples:
        >>> import numpy as np, torchdeblur as td
        >>> done = td.restore(np.ones((8, 16, 16)), "gaussian:1,1,1", method="aalr", iterations=5)
        >>> done.image.axes, done.method, done.iterations, done.reason
        ('ZYX', 'aalr', 5, 'iterations')
    """

    image: io.Image
    psf: Any
    method: str
    iterations: int
    notes: list[Note] = field(default_factory=list)
    reason: Reason = "iterations"
    counts: Tensor | None = None
    target_fwhm: float | tuple[float, ...] | None = None
    errors: io.Image | None = None
    noise_draws: np.ndarray | None = field(default=None, repr=False)
    plan: Plan | None = field(default=None, repr=False)
    expected_gain: float | None = None

    def aperture_error(self, aperture: Any) -> float:
        """The standard deviation of `(aperture * image).sum()`, with the correlation between pixels.

        Args:
            aperture: A mask, or weights, that broadcasts against the image. Negative weights on an annulus
                subtract a sky.

        Returns:
            The error, which is itself uncertain by 7% at 100 draws.

        Raises:
            ValueError: There are no `noise_draws`, or `aperture` does not suit the image.
        """
        if self.noise_draws is None:
            raise InputError(
                "this needs errors=True, and memory for its draws; lower error_draws, or crop the image"
            )
        weights = as_tensor("aperture", aperture).detach().cpu().numpy()
        if not broadcasts(weights.shape, self.image.shape):
            raise InputError(
                f"aperture of shape {weights.shape} must broadcast to the image's {self.image.shape}"
            )
        weights = np.broadcast_to(weights, self.image.shape)
        return float((self.noise_draws[:, weights != 0] @ weights[weights != 0].astype(float)).std(ddof=1))
