"""Point sources, which alone can show a PSF's shape when the scene is unknown too."""

from typing import NamedTuple

from torch import Tensor

from ..._utils.batch import TINY, root, total
from ...core.problem import Problem
from ...operators.canvas import fill
from ...operators.fourier import filtered, from_spectrum, power

# A source stands this many standard deviations above its surroundings.
_SIGNIFICANT = 4.0
# A pixel belongs to a source if this fraction of a PSF round it is significant, and to the sky below a tenth
# of that.
_NEAR = 0.1
# Light climbs this many pixels, each time to the neighbours in proportion to this power of their brightness.
_CLIMBS = 4
_GREED = 4
# Added to each pixel's ratio to the brightest, so that the square of that power is still a normal float32.
_LEAST_PULL = 1e-3


class Points(NamedTuple):
    """Where a problem has sources, and the sky under them, both on the canvas."""

    region: Tensor
    sky: Tensor

    @staticmethod
    def of(problem: Problem, transfer: Tensor) -> "Points":
        """The sources, by a band-pass filter that is matched to the problem's transfer function."""
        observed, mask = problem.observed, problem.weight
        band = power(transfer) - power(transfer) ** 4
        noise = problem.sigma * root(total(from_spectrum(band + 0j, observed.shape[1:]).square()))
        found = filtered(fill(observed, mask), band) > _SIGNIFICANT * noise
        near = problem.blur.forward(found * mask)
        return Points((near > _NEAR).to(mask.dtype), fill(observed, mask * (near < _NEAR / 10)))

    def gathered(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The light of the sources, each drawn together at its peak, and the rest of the image.

        The rest is the sky itself near a source. The dark ring that a solver leaves there would call for
        a wider PSF, and that for a darker ring.
        """
        light = (image - self.sky).relu() * self.region
        for _ in range(_CLIMBS):
            brightest = light.flatten(1).amax(1).reshape(total(light).shape)
            pull = (light / (brightest + TINY) + _LEAST_PULL) ** _GREED
            light = pull * _around(light / _around(pull))
        return light, image.lerp(self.sky, self.region)


def _around(values: Tensor) -> Tensor:
    """The sum over each pixel and its neighbours."""
    for axis in range(1, values.ndim):
        values = values + values.roll(1, axis) + values.roll(-1, axis)
    return values
