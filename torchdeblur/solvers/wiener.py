"""The Wiener filter, with open borders."""

from typing import Unpack

import torch
from torch import Tensor

from .._utils.batch import TINY
from .._utils.checks import positive
from .._utils.tracing import readable
from ..core.batch import Batch
from ..core.calibration import Calibration
from ..core.capabilities import Capabilities
from ..core.problem import Problem
from ..core.solver import Options, Solver
from ..core.stopping import Stop
from ..core.unrolled import Iterations
from ..psf.forms import Plain
from .completion import WienerSearch, smoothness, wiener_search

# The steps needed grow as one over the root of σ / contrast. This many come within about 0.02 dB of the
# usual count.
_STEPS_AT_FULL_NOISE, _LEAST_STEPS = 2.4, 8


class Wiener(Solver[WienerSearch]):
    """The linear estimate for a scene with a 1/f² spectrum.

    It is Tikhonov regularisation: the minimum of Σ W (Hx − y)² + w (‖∇x‖² + 0.01 ‖x − mean‖²). With periodic
    borders and no mask that is the filter H* / (|H|² + w (|D|² + 0.01)), and the steps are skipped. Otherwise
    they search for the unobserved data by conjugate gradients. It takes no `start`.

    Args:
        iterations: The steps of conjugate gradients. `"auto"` takes 40, or as few as the noise allows if only
            the borders are unobserved: about 12 at a noise of 0.01.
        weight: w, the regularisation weight. By default the noise's variance over that of the scene's
            gradient, both estimated.
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`; see `Solver`.

    Shape:
        `(..., *space)` in and out, in 1 to 3 dimensions; see `Solver`.

    References:
        - [Hansen, Nagy and O'Leary (2006)](https://doi.org/10.1137/1.9780898718874)

    Examples:
        The PSNR in dB, before and after:

        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, psf = torch.tensor(pywt.data.camera()[100:180, 200:280]) / 255, td.psf.gaussian(1.5)
        >>> blurred, truth = td.simulate.blur(scene, psf), td.simulate.visible(scene, psf)
        >>> y = td.simulate.gaussian_noise(blurred, sigma=0.005, seed=0)
        >>> [round(float(td.metrics.psnr(image, truth))) for image in (y, td.Wiener()(y, psf))]
        [24, 28]
    """

    usual_iterations = 40
    capabilities = Capabilities(margin=2, takes_start=False, takes_weight=True, family="linear")

    def __init__(
        self, iterations: Iterations = "auto", *, weight: float | None = None, **options: Unpack[Options]
    ) -> None:
        super().__init__(iterations, **options)
        self.weight = None if weight is None else positive("weight", weight)
        self.strength = self.constant(1.0)

    def stop(self, batch: Batch, calibration: Calibration) -> Stop | None:
        plain = isinstance(batch.form, Plain) and batch.weight is None and self.weight is None
        plain = plain and batch.regularisation is None
        if not (plain and readable(batch.observed)) or self.learnable:
            return None
        noise = (calibration.sigma / (calibration.variance + calibration.sigma.square()).sqrt()).flatten()
        counts = (_STEPS_AT_FULL_NOISE / noise.sqrt()).ceil().clamp(_LEAST_STEPS, self.usual_iterations)
        whole = batch.mask.flatten(1).amin(1) > 0
        return Stop(torch.where(whole, counts, self.usual_iterations).long(), None, "noise level")

    def init(self, problem: Problem) -> WienerSearch:
        weight = smoothness(problem) if self.weight is None else self.weight
        weight = weight if problem.regularisation is None else problem.regularisation + TINY
        return wiener_search(problem, weight * self.strength(problem.sigma))

    def step(self, problem: Problem, state: WienerSearch, index: int) -> WienerSearch:
        return state.advance(problem)

    def estimate(self, problem: Problem, state: WienerSearch) -> Tensor:
        return state.scene(problem)
