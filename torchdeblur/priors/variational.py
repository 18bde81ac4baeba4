"""Denoisers that minimise a convex penalty on the image's first or second differences."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from .._utils.checks import broadcasts, flag, positive, whole_number
from .._utils.conversions import as_float, as_tensor, result_dtype
from .._utils.errors import InputError
from .._utils.limits import MOST_ITERATIONS
from .._utils.tracing import full_precision
from ..core.settings import Constant
from ..noise import scale_of
from ..operators import Gradient
from ..operators.canvas import mirrored
from ..operators.differences import Hessian
from ..operators.fourier import fast_size, from_spectrum, laplacian_response, spectrum
from .total_variation import shrink_gradient

# The differences are periodic. Mirrored padding of this width keeps opposite borders apart.
_PAD = 6
# These set the speed of ADMM, not its answer: the penalty on the split, and the over-relaxation.
_PENALTY, _RELAXATION = 2.0, 1.7


class Variational(nn.Module):
    """The x that minimises ½ ‖x − y‖² + strength · σ · Σ|Dx|, by ADMM. A subclass names D and its order."""

    channelwise = True
    differences: ClassVar[type[Gradient] | type[Hessian]]
    order: ClassVar[int]

    def __init__(self, strength: float, iterations: int, learnable: bool) -> None:
        super().__init__()
        self.learnable = flag("learnable", learnable)
        self.strength = Constant(positive("strength", strength), learnable)
        self.iterations = whole_number("iterations", iterations, most=MOST_ITERATIONS)

    def forward(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise each channel by itself.

        Args:
            x: `(B, C, *space)`, with 1 to 3 axes of space.
            sigma: The standard deviation of the noise: a number, or `(B,)`.

        Returns:
            The denoised batch, in the shape and units of `x`.

        Raises:
            ValueError: `x` or `sigma` has another shape.
        """
        with full_precision(x):
            values = as_float("x", x)
            level = (
                values.new_full((), sigma) if isinstance(sigma, int | float) else as_tensor("sigma", sigma)
            )
            if not 3 <= values.ndim <= 5 or not broadcasts(level.flatten().shape, values.shape[:1]):
                raise InputError(
                    f"x must be (B, C, *space) and sigma (B,), got {tuple(values.shape)} and "
                    f"{tuple(level.shape)}"
                )
            if not values.numel():
                return values.to(result_dtype(x))
            level = level.to(values).reshape(-1, 1).expand(values.shape[:2])
            planes = values.flatten(0, 1)
            scale = scale_of(planes, torch.ones_like(planes))
            weight = self.strength(planes) * level.reshape(scale.shape) / scale
            return (self._minimum(planes / scale, weight) * scale).reshape(x.shape).to(result_dtype(x))

    def _minimum(self, noisy: Tensor, weight: Tensor) -> Tensor:
        frame = noisy.shape[1:]
        for axis, length in enumerate(frame, start=1):
            noisy = mirrored(noisy, axis, _PAD, fast_size(length + 2 * _PAD) - length - _PAD)
        inverse = 1 / (1 + _PENALTY * laplacian_response(noisy) ** self.order)
        # In the Douglas-Rachford form, `field` is the split v = Dx plus its multiplier.
        image, field = noisy, self.differences.forward(noisy)
        for _ in range(self.iterations):
            shrunk = shrink_gradient(field, weight / _PENALTY)
            target = noisy + _PENALTY * self.differences.adjoint(field.lerp(shrunk, 2))
            image = from_spectrum(spectrum(target) * inverse, noisy.shape[1:])
            field = field.add(self.differences.forward(image) - shrunk, alpha=_RELAXATION)
        return image[(slice(None), *(slice(_PAD, _PAD + length) for length in frame))]


class TVDenoiser(Variational):
    """Total-variation denoising: the minimum of ½ ‖x − y‖² + strength · σ · Σ|∇x|. It keeps edges sharp.

    Args:
        strength: The weight of the penalty, as a multiple of the noise level.
        iterations: The steps of ADMM.
        learnable: Make the strength a parameter.

    Shape:
        `x` and the result are `(B, C, *space)`, and `sigma` is `(B,)`.

    References:
        [Rudin, Osher and Fatemi (1992)](https://doi.org/10.1016/0167-2789%2892%2990242-F)

    Examples:
        The PSNR in dB, before and after.

        >>> import torch, torchdeblur as td
        >>> step = torch.ones(1, 1, 64, 64).tril()
        >>> noisy = td.simulate.gaussian_noise(step, sigma=0.1, seed=0)
        >>> [round(float(td.metrics.psnr(x, step))) for x in (noisy, TVDenoiser()(noisy, 0.1))]
        [20, 31]
    """

    differences, order = Gradient, 1

    def __init__(self, strength: float = 0.7, iterations: int = 10, *, learnable: bool = False) -> None:
        super().__init__(strength, iterations, learnable)


class HessianDenoiser(Variational):
    """The minimum of ½ ‖x − y‖² + strength · σ · Σ|∇²x|, with the Frobenius norm of the Hessian.

    It keeps slopes and ridges, where total variation makes steps of them, and so suits fluorescence.

    Args:
        strength: The weight of the penalty, as a multiple of the noise level.
        iterations: The steps of ADMM.
        learnable: Make the strength a parameter.

    Shape:
        `x` and the result are `(B, C, *space)`, and `sigma` is `(B,)`.

    References:
        [Lefkimmiatis, Bourquard and Unser (2012)](https://doi.org/10.1109/TIP.2011.2168232)

    Examples:
        The PSNR in dB, before and after.

        >>> import torch, torchdeblur as td
        >>> hill = torch.outer(*[torch.hann_window(64)] * 2)[None, None]
        >>> noisy = td.simulate.gaussian_noise(hill, sigma=0.1, seed=0)
        >>> [round(float(td.metrics.psnr(x, hill))) for x in (noisy, HessianDenoiser()(noisy, 0.1))]
        [20, 29]
    """

    differences, order = Hessian, 2

    def __init__(self, strength: float = 0.6, iterations: int = 10, *, learnable: bool = False) -> None:
        super().__init__(strength, iterations, learnable)
