"""Blur and noise as `torchvision.transforms.v2` classes. They change images, and leave masks and boxes."""

import math
from collections.abc import Sequence
from typing import Any

import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from . import simulate
from ._utils.checks import positive
from ._utils.errors import InputError
from .operators.canvas import mirrored
from .psf.forms import as_form

__all__ = ["Blur", "GaussianNoise", "PoissonNoise"]


class _OnIntensities(v2.Transform):
    """A change of intensities in [0, 1]. Integer images are scaled to that range, and rounded back."""

    def change(self, image: Tensor, params: dict[str, Any]) -> Tensor:
        raise NotImplementedError

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            return self._picture(inpt, params)
        labelled = isinstance(inpt, tv_tensors.TVTensor)
        if labelled and not isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return inpt
        image = inpt.as_subclass(Tensor)
        if image.is_floating_point():
            changed = self.change(image, params).to(image.dtype)
        else:
            white = torch.iinfo(image.dtype).max
            changed = (white * self.change(image.float() / white, params).clamp(0, 1)).round().to(image.dtype)
        return tv_tensors.wrap(changed, like=inpt) if labelled else changed

    def _picture(self, picture: PIL.Image.Image, params: dict[str, Any]) -> PIL.Image.Image:
        """A palette's indices and inks are no intensities, and come back as RGB. Alpha is left alone."""
        if picture.has_transparency_data:
            picture = picture.convert("LA" if picture.mode in ("L", "LA", "La") else "RGBA")
            changed = self._picture(picture.convert(picture.mode[:-1]), params)
            changed.putalpha(picture.getchannel("A"))
            return changed
        if picture.mode in ("1", "P", "CMYK", "YCbCr", "HSV", "LAB"):
            picture = picture.convert("L" if picture.mode == "1" else "RGB")
        return v2.functional.to_pil_image(self.transform(v2.functional.pil_to_tensor(picture), params))


class Blur(_OnIntensities):
    """Convolve with a PSF. The image is mirrored at its borders, and keeps its size.

    Args:
        psf: A kernel; a list of kernels, of which one is drawn at each call; or a function or a module, such
            as a `td.PSFModel`, that returns one. Gradients reach it.

    Shape:
        `(..., *space)` in and out.

    Examples:
        >>> import torch, torchdeblur as td
        >>> dot = torch.zeros(1, 3, 5, dtype=torch.uint8)
        >>> dot[0, 1, 2] = 200
        >>> td.transforms.Blur(torch.tensor([[1.0, 2, 1]]))(dot)[0, 1].tolist()
        [0, 50, 100, 50, 0]
    """

    def __init__(self, psf: Any) -> None:
        super().__init__()
        self.psf = psf

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        psf = self.psf() if callable(self.psf) else self.psf
        if isinstance(psf, list | tuple) and all(hasattr(one, "shape") for one in psf):
            if not psf:
                raise InputError("psf is an empty list")
            psf = psf[int(torch.randint(len(psf), ()))]
        return {"psf": psf}

    def change(self, image: Tensor, params: dict[str, Any]) -> Tensor:
        kernel = as_form(params["psf"], None).kernel
        for axis, size in enumerate(kernel, start=-len(kernel)):
            image = mirrored(image, axis, (size - 1) // 2, size // 2)
        return simulate.blur(image, params["psf"])


class _Noise(_OnIntensities):
    def __init__(self, name: str, level: float | Sequence[float]) -> None:
        super().__init__()
        ends = list(level) if isinstance(level, Sequence) else [level, level]
        if len(ends) != 2:
            raise InputError(f"{name} must be a number or a range of two, got {level!r}")
        self.range = tuple(sorted(positive(name, end) for end in ends))

    def _levels(self, image: Tensor) -> Tensor:
        """One level for each image `(C, H, W)`, drawn evenly in its logarithm."""
        low, high = map(math.log, self.range)
        return (low + (high - low) * torch.rand(image.shape[:-3])).exp()


class GaussianNoise(_Noise):
    """Add white Gaussian noise.

    Args:
        sigma: Its standard deviation, or a range from which each image of a batch draws its own.

    Shape:
        `(..., C, H, W)` in and out.

    Examples:
        >>> import torch, torchdeblur as td
        >>> round(float(td.transforms.GaussianNoise(0.5)(torch.ones(1, 300, 300)).std()), 1)
        0.5
    """

    def __init__(self, sigma: float | Sequence[float] = 0.01) -> None:
        super().__init__("sigma", sigma)

    def change(self, image: Tensor, params: dict[str, Any]) -> Tensor:
        return simulate.gaussian_noise(image, sigma=self._levels(image), spatial_dims=3)


class PoissonNoise(_Noise):
    """Count photons.

    Args:
        photons: The expected count at an intensity of 1, or a range from which each image draws its own.

    Shape:
        `(..., C, H, W)` in and out.

    Examples:
        >>> import torch, torchdeblur as td
        >>> round(float(td.transforms.PoissonNoise(100)(torch.ones(1, 300, 300)).std()), 2)
        0.1
    """

    def __init__(self, photons: float | Sequence[float] = 1000.0) -> None:
        super().__init__("photons", photons)

    def change(self, image: Tensor, params: dict[str, Any]) -> Tensor:
        return simulate.poisson_noise(image, photons=self._levels(image), spatial_dims=3)
