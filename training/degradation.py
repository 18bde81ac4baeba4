"""Batches of examples: sharp crops, blurred and made noisy as the data module's settings ask."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn import functional

from torchdeblur import simulate
from torchdeblur._utils import srgb
from torchdeblur.simulate.draws import Draws
from torchdeblur.simulate.psfs import Family

from .examples import CameraPictures, Example, Pictures
from .scenes import Scenes, greyed

if TYPE_CHECKING:
    from .data import ImageData

# The fraction of the JPEGs that are restored in linear light, and the range of their quality.
_LINEAR, _QUALITIES = 0.65, (70, 100)
# The fraction of the others that were blurred after encoding, as by an editor.
_EDITED = 0.6
# The fraction of a camera's scenes that are overexposed, and by how much at most.
_OVEREXPOSED, _MOST_EXPOSURE = 0.3, 2.0
# The fraction of a camera's kernels that are wrong, and the largest relative error of an entry.
_MISTAKEN, _MOST_ERROR = 0.4, 0.2


def made_batches(data: "ImageData", scenes: Scenes, count: int) -> list[Example]:
    """Several batches. Those of one kind are made in one go."""
    crops, steps, owners = (part.unflatten(0, (count, -1)) for part in scenes.draw(count * data.batch_size))
    # Grey batches come at even intervals, so that an optimiser's momentum always holds both kinds.
    greys = (torch.rand(()) + data.grey_fraction * torch.arange(count + 1)).floor().diff() > 0
    cameras = torch.rand(count) < data.camera_share
    batches: dict[int, Example] = {}
    for grey, camera in itertools.product((False, True), repeat=2):
        rows = ((greys == grey) & (cameras == camera)).nonzero()[:, 0]
        if len(rows):
            own = None if scenes.psfs is None else scenes.psfs[owners[rows].flatten(), None]
            made = _of_one_kind(data, crops[rows].flatten(0, 1), steps[rows].flatten(), own, grey, camera)
            batches.update(zip(rows.tolist(), made, strict=True))
    return [batches[index] for index in range(count)]


def _of_one_kind(
    data: "ImageData", crops: Tensor, steps: Tensor, own: Tensor | None, grey: bool, camera: bool
) -> Iterator[Example]:
    scene, draws, dims = crops[:, 0], Draws(None, crops.device), len(data.crop_shape)
    psf, sizes = _kernels(data, len(scene), scene.device)
    if data.blurred is not None or not data.sharp:
        real = (crops[:, -1], scene, psf if own is None else own, scene, torch.zeros_like(scene))
        yield from map(Example._make, zip(*(part.split(data.batch_size) for part in real), strict=True))
        return
    scene, each = greyed(scene) if grey else scene, (len(scene), *[1] * (dims + 1))
    if data.grain:
        scene = scene + draws.uniform(0, data.grain, *each) * draws.normal(*scene.shape)
    if camera:
        exposure = draws.uniform(1, _MOST_EXPOSURE, *each) ** draws.chance(_OVEREXPOSED, *each)
        scene = srgb.encode(exposure * srgb.decode(scene))
    # The kernels share the largest support, so the scene is extended until the frames are as large as
    # the smallest kernel leaves them. What the extension reaches is cut off again below.
    padded = functional.pad(scene, [(max(sizes) - min(sizes)) // 2] * 2 * dims, "replicate")
    kinds: list[type[Example]] = [Example] * len(sizes)
    if camera:
        linear = torch.rand(len(sizes)) < _LINEAR
        kinds = [CameraPictures if one else Pictures for one in linear]
        edited = ~linear.repeat_interleave(data.batch_size).to(scene.device) & draws.chance(
            _EDITED, len(scene)
        )
        scene, blurred = scene.clamp_max(1), simulate.blur(padded.clamp_max(1), psf)
        photons = draws.log_uniform(*data.photons, *each)
        observed = torch.where(
            edited.reshape(each),
            (blurred + draws.normal(*blurred.shape) / (2 * photons.sqrt())).clamp(0, 1),
            simulate.photograph(padded, psf, photons=photons, quality=None),
        )
        quality = _QUALITIES[0] + draws.integers(_QUALITIES[1] - _QUALITIES[0] + 1, len(scene))
        observed = simulate.jpeg(observed, quality)
        psf = simulate.perturb_psfs(
            psf, draws.uniform(0, _MOST_ERROR, *each) * draws.chance(_MISTAKEN, *each)
        )
    else:
        blurred = simulate.blur(padded, psf)
        observed = _noisy(data, draws, blurred, steps.reshape(each))
    parts = (part.split(data.batch_size) for part in (observed, psf, scene, observed - blurred))
    for kind, size, frames, kernels, sharp, noise in zip(kinds, sizes, *parts, strict=True):
        frames, noise = (_trimmed(part, size - min(sizes)) for part in (frames, noise))
        kernels = _trimmed(kernels, max(sizes) - size)
        yield kind(frames, simulate.visible(sharp, kernels), kernels, sharp, noise)


def _kernels(data: "ImageData", count: int, device: torch.device) -> tuple[Tensor, list[int]]:
    """A kernel for each crop, and for each batch the side of its kernels' support."""
    batches, dims = count // data.batch_size, len(data.crop_shape)
    if (kernels := data.kernels) is not None:
        drawn = (
            torch.randint(len(kernels), (count,))
            if len(kernels) > 1
            else torch.zeros(count, dtype=torch.int64)
        )
        return kernels[drawn, None].to(device), [kernels.shape[1]] * batches
    sizes = torch.empty(batches).uniform_(*data.kernel_size).round().long() | 1
    families: Sequence[Family] = data.blurs if dims == 2 else ["gaussian"]
    each = sizes.repeat_interleave(data.batch_size).tolist()
    return simulate.random_psfs(count, each, families, spatial_dims=dims, device=device), sizes.tolist()


def _noisy(data: "ImageData", draws: Draws, frames: Tensor, steps: Tensor) -> Tensor:
    each, dims = steps.shape, len(data.crop_shape)
    if data.noise == "gaussian":
        sigma = draws.log_uniform(*data.sigma, *each)
        frames = simulate.gaussian_noise(frames, sigma=sigma, spatial_dims=dims)
    elif data.noise == "poisson":
        photons = draws.log_uniform(*data.photons, *each)
        frames = simulate.poisson_noise(frames, photons=photons, spatial_dims=dims)
    if data.noise == "rounding":
        steps = torch.full_like(steps, 1 / 255)
    elif not data.round_like_files:
        return frames
    rounded = (steps > 0) & ~draws.chance(data.unrounded_share, *each)
    return torch.where(rounded, (frames / steps).round() * steps, frames)


def _trimmed(batch: Tensor, excess: int) -> Tensor:
    """The middle of `(B, C, *space)`, shorter by an even `excess` along each axis of space."""
    return functional.pad(batch, [-excess // 2] * 2 * (batch.ndim - 2))
