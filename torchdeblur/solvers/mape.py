"""Maximum a posteriori deconvolution with an entropy prior, plain and accelerated."""

from typing import Unpack

from torch import Tensor, nn

from .._utils.batch import TINY
from .._utils.checks import flag, positive
from .._utils.errors import InputError
from ..core.settings import Constant
from ..core.solver import Options
from ..core.unrolled import Iterations
from ..operators.canvas import Boundary
from .exponent import LEAST_FACTOR, ExponentRule, ExponentSolver, State, with_plain_flux


class AAMAPE(ExponentSolver):
    """Adaptively accelerated MAP with an entropy prior: x ← A · x · [ρ Hᵀ(y / Hx) − ρ − log x + C]^q.

    After Singh, Tiwary and Kim (2008). A keeps the flux.

    Args:
        iterations: A number of steps, or `"auto"` to stop each sample by cross-validation.
        rho: ρ, the weight of the data against the entropy. A smaller one gives a smoother image.
        offset: The paper's C, which keeps the bracket positive and so must exceed `rho`. By default
            1.1 · `rho`, as in the paper, and at least `rho` + 20, which leaves room for log x.
        linearised: Use the first-order form x ← A · x · K^q · (1 + q ρ Hᵀ(y / Hx − 1) / K), with
            K = C − log x: the paper's equation (27).
        exponent: A number, which is not clamped, or a rule; `td.AdaptiveExponent()` by default.
        **options: `spatial_dims`, `boundary`, `learnable` and `recompute`; see `Solver`.

    Shape:
        `(..., *space)` in and out, in 1 to 3 dimensions; see `Solver`.

    References:
        - [Singh, Tiwary and Kim (2008)](https://doi.org/10.1155/2008/674038)

    Examples:
        The PSNR in dB, before and after:

        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, psf = torch.tensor(pywt.data.camera()[100:180, 200:280]) / 255, td.psf.gaussian(1.5)
        >>> blurred, truth = td.simulate.blur(scene, psf), td.simulate.visible(scene, psf)
        >>> y = td.simulate.poisson_noise(blurred, photons=10_000, seed=0)
        >>> [round(float(td.metrics.psnr(image, truth))) for image in (y, td.AAMAPE(30)(y, psf))]
        [24, 27]
    """

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        rho: float = 10000.0,
        offset: float | None = None,
        linearised: bool = False,
        exponent: float | nn.Module | ExponentRule | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(iterations, exponent=exponent, **options)
        rho = positive("rho", rho)
        offset = rho + max(rho / 10, 20) if offset is None else positive("offset", offset)
        if offset <= rho:
            raise InputError(f"offset must be above rho={rho:g} to keep the image positive, got {offset:g}")
        self.rho, self.offset = self.constant(rho), self.constant(offset)
        self.linearised = flag("linearised", linearised)

    def update(self, state: State, change: Tensor, q: Tensor) -> Tensor:
        # The bracket is divided by C, which A would cancel, so that it stays near 1.
        offset = self.offset(change)
        prior = (1 - (state.image + TINY).log() / offset).clamp_min(LEAST_FACTOR)
        data = self.rho(change) / offset * change
        if self.linearised:
            # Where the first-order form turns negative it would kill the pixel for good.
            factor = (q * prior.log()).exp() * (1 + q * data / prior).clamp_min(0.01)
        else:
            factor = (q * (prior + data).clamp_min(LEAST_FACTOR).log()).exp()
        return with_plain_flux(state.image * factor, state, change)


class MAPE(AAMAPE):
    """MAP with an entropy prior: `AAMAPE` with q = 1.

    Args:
        iterations: A number of steps, or `"auto"` to stop each sample by cross-validation.
        rho: As for `AAMAPE`, and so are `offset` and `linearised`.
        spatial_dims: As for `Solver`, and so are `boundary`, `learnable` and `recompute`.

    Shape:
        `(..., *space)` in and out, in 1 to 3 dimensions; see `Solver`.

    References:
        - [Singh, Tiwary and Kim (2008)](https://doi.org/10.1155/2008/674038)

    Examples:
        The PSNR in dB, before and after:

        >>> import pywt.data, torch, torchdeblur as td
        >>> scene, psf = torch.tensor(pywt.data.camera()[100:180, 200:280]) / 255, td.psf.gaussian(1.5)
        >>> blurred, truth = td.simulate.blur(scene, psf), td.simulate.visible(scene, psf)
        >>> y = td.simulate.poisson_noise(blurred, photons=10_000, seed=0)
        >>> [round(float(td.metrics.psnr(image, truth))) for image in (y, td.MAPE(30)(y, psf))]
        [24, 27]
    """

    cap = 800

    def __init__(
        self,
        iterations: Iterations = "auto",
        *,
        rho: float = 10000.0,
        offset: float | None = None,
        linearised: bool = False,
        spatial_dims: int | None = None,
        boundary: Boundary = "open",
        learnable: bool = False,
        recompute: bool = False,
    ) -> None:
        options = Options(
            spatial_dims=spatial_dims, boundary=boundary, learnable=learnable, recompute=recompute
        )
        super().__init__(iterations, rho=rho, offset=offset, linearised=linearised, exponent=1.0, **options)
        self.exponent = Constant(1.0)
