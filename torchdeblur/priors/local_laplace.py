"""Shrinkage of dual-tree wavelet coefficients under a Laplacian prior with a local variance."""

import torch
from torch import Tensor

from .._utils.batch import root
from .._utils.checks import positive, whole_number
from .._utils.errors import InputError
from .._utils.limits import MOST_LEVELS
from ..core.settings import Constant
from ..operators.canvas import mirrored
from ..wavelets import DualTree
from .white_noise import WhiteNoiseDenoiser

# The transform is periodic. Reflective padding of this width keeps wrap-around out of the finer bands.
_PAD = 8


class LocalLaplaceDenoiser(WhiteNoiseDenoiser):
    """The MAP estimate ŵ = soft(y, √2 σₙ² / σ) of each complex coefficient, after Rabbani and Vafadoost.

    σ² is the mean square of the coefficients in a window around y, minus the noise variance σₙ². The
    threshold acts on the magnitude, so the phase is kept. The coarse band is unchanged.

    Args:
        levels: The depth of the dual-tree transform.
        window: The side of the window, odd.
        strength: A factor on the threshold.
        learnable: Make the strength a parameter, with a value for each level.

    Raises:
        ValueError: `window` is even, or a setting is not positive.

    Shape:
        - Input and output: `(*batch, H, W)`.

    References:
        Rabbani and Vafadoost (2007), Noise reduction based on a local Laplace pdf in complex wavelet domain.

        Kingsbury (2001), [Complex wavelets for shift invariant analysis and filtering of
        signals](https://doi.org/10.1006/acha.2000.0343).

    Examples:
        The PSNR in dB, before and after.

        >>> import pywt, torch, torchdeblur as td
        >>> clean = torch.from_numpy(pywt.data.camera()[128:256, 192:320] / 255)
        >>> noisy = td.simulate.gaussian_noise(clean, sigma=0.1, seed=0)
        >>> [round(float(td.metrics.psnr(image, clean))) for image in (noisy, LocalLaplaceDenoiser()(noisy))]
        [20, 27]
    """

    def __init__(
        self, levels: int = 3, window: int = 7, strength: float = 1.0, *, learnable: bool = False
    ) -> None:
        super().__init__(learnable=learnable)
        self.levels = whole_number("levels", levels, most=MOST_LEVELS)
        self.window = whole_number("window", window)
        if self.window % 2 == 0:
            raise InputError(f"window must be odd, got {window}")
        self.strength = Constant(positive("strength", strength), learnable, steps=self.levels)

    def detail(self, image: Tensor) -> Tensor:
        """The high-pass coefficients from which the noise level is estimated.

        Args:
            image: A batch `(samples, H, W)`.

        Returns:
            The finest diagonal Haar band, `(samples, H // 2, W // 2)`.
        """
        return image.diff(dim=1)[:, ::2].diff(dim=2)[:, :, ::2] / 2

    def denoise(self, image: Tensor, sigma: Tensor) -> Tensor:
        """Shrink the coefficients of a normalised batch.

        Args:
            image: A batch `(samples, H, W)`.
            sigma: The standard deviation of its noise, `(samples, 1, 1)`.

        Returns:
            The denoised batch, `(samples, H, W)`.
        """
        transform, block = DualTree(self.levels), 2**self.levels
        height, width = image.shape[1:]
        padded = image
        for axis, length in ((1, height), (2, width)):
            padded = mirrored(padded, axis, _PAD, _PAD + -(length + 2 * _PAD) % block)
        bands = transform.analyse(padded)
        shrunk = []
        for level, band in enumerate(bands.details):
            # Variances are those of one part, real or imaginary.
            noise = (sigma * transform.gain(level, 2)).square().unsqueeze(1) / 2
            energy = band.square().sum(2)
            signal_std = root((self._local_mean(energy) / 2 - noise).relu())
            threshold = self.strength(image, level) * 2**0.5 * noise
            # As a ratio capped at 1, which stays finite where the signal's deviation or the magnitude is
            # zero.
            lost = threshold / torch.maximum(signal_std * root(energy), threshold + 1e-12)
            shrunk.append(band * (1 - lost).unsqueeze(2))
        clean = transform.synthesise(bands._replace(details=tuple(shrunk)), padded.shape[1:])
        return clean[:, _PAD : _PAD + height, _PAD : _PAD + width]

    def _local_mean(self, values: Tensor) -> Tensor:
        for axis in (-2, -1):
            length = values.shape[axis]
            padded = mirrored(values, axis, self.window // 2, self.window // 2)
            first, *rest = (padded.narrow(axis, start, length) for start in range(self.window))
            values = sum(rest, first)
        return values / self.window**2
