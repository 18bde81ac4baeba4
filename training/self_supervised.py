"""Training a solver on blurred images and their PSF alone."""

import torch
from torch import Tensor, nn

from torchdeblur import simulate
from torchdeblur._utils.checks import positive
from torchdeblur._utils.errors import InputError
from torchdeblur.noise import details, fit_model, scale_of

from .examples import Example
from .tasks import SolverTask

# The solver's copy of the data gets this much more noise, as a fraction of their own.
_RECORRUPTION = 0.5
# A result that is reduced to this size holds detail at frequencies that the blur had removed.
_ZOOM = 0.75
# That of rounding to 8 bits. It keeps a blank crop from taking over the loss.
_LEAST_VARIANCE = 1e-6


class SelfSupervised(SolverTask):
    """Adapt a solver to blurred images whose PSF is known. Give it `ImageData(sharp=False)`.

    The loss has two terms, both in units of the noise's variance, which is fitted to each crop. For the
    first, the data are split into two copies with independent noise: the result for one, blurred again, must
    predict the other. That says nothing of the frequencies which the blur removed. So for the second, the
    result is made smaller and serves as a sharp scene, which is blurred and must be restored.

    The noise must be independent from pixel to pixel, so not that of a JPEG.

    Args:
        solver: A module with parameters that takes a PSF.
        learning_rate: For an algorithm's constants. It falls linearly to zero after a short rise.
        network_rate: For a denoiser's weights.
        equivariance: The weight of the second term. It assumes that the scenes look alike at both sizes.

    Shape:
        It trains on images `(B, C, *space)`.

    References:
        - [Pang et al. (2021)](https://doi.org/10.1109/CVPR46437.2021.00208), for recorrupted pairs
        - [Scanvic et al. (2023)](https://arxiv.org/abs/2312.11232), for equivariance to scale

    Examples:
        >>> import torchdeblur as td
        >>> SelfSupervised(td.load("boa-learned")).product.iterations
        10
    """

    unit = "(minus the error of prediction, in % of the noise)"
    paired = False

    def __init__(
        self,
        solver: nn.Module,
        learning_rate: float = 0.01,
        *,
        network_rate: float = 0.0005,
        equivariance: float = 1.0,
    ) -> None:
        super().__init__(solver, learning_rate, network_rate)
        self.equivariance = positive("equivariance", equivariance, or_zero=True)

    def loss(self, batch: Example) -> Tensor:
        seed = 1 + self.global_step * self.trainer.world_size + self.global_rank
        return self._losses(batch, seed, self.equivariance)[1].mean()

    def assess(self, batch: Example) -> tuple[Tensor, Tensor]:
        # The second term is left out: it rises as the results, which are its scenes, get sharper.
        images, losses = self._losses(batch, 0, 0)
        return images, -100 * losses

    def _losses(self, batch: Example, seed: int, equivariance: float) -> tuple[Tensor, Tensor]:
        y, psf, generator = batch.observed, batch.psf, torch.Generator().manual_seed(seed)
        planes = y.flatten(0, 1)
        scale = scale_of(planes, torch.ones_like(planes))
        model = fit_model(details(planes / scale, torch.ones_like(planes)))

        def noise(image: Tensor) -> Tensor:
            deviation = scale * model.variance(image.flatten(0, 1) / scale).sqrt()
            return deviation.view_as(image) * torch.randn(image.shape, generator=generator).to(image)

        added = noise(y)
        image = self(y + _RECORRUPTION * added, psf)
        error = _mean_square(simulate.blur(image, psf) - simulate.visible(y - added / _RECORRUPTION, psf))
        if equivariance:
            scene = _reduced(image.detach(), psf)
            blurred = simulate.blur(scene, psf)
            again = self(blurred + noise(blurred), psf)
            error = error + equivariance * _mean_square(again - simulate.visible(scene, psf))
        return image, error / (_mean_square(added) + _LEAST_VARIANCE)


def _reduced(image: Tensor, psf: Tensor) -> Tensor:
    """Smaller across, and not smoothed first."""
    planes = nn.functional.interpolate(image.flatten(1, -3), scale_factor=_ZOOM, mode="bicubic")
    if any(length < size + 4 for length, size in zip(planes.shape[-2:], psf.shape[-2:], strict=True)):
        least = round((max(psf.shape[-2:]) + 5) / _ZOOM)
        raise InputError(f"under this PSF the crop must be at least {least}; raise --data.crop")
    return planes.reshape(*image.shape[:-2], *planes.shape[-2:])


def _mean_square(values: Tensor) -> Tensor:
    return values.square().flatten(1).mean(1)
