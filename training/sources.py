"""Where training images come from: a folder, a torchvision dataset, or the pictures that PyWavelets ships."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
import torch
from torch import Tensor
from torchvision.transforms import v2

from torchdeblur import io
from torchdeblur._utils.errors import InputError
from torchdeblur._utils.messages import warn
from torchdeblur.pipeline.pairs import matched
from torchdeblur.pipeline.sources import depth_axis

from .kernels import stem

# Decoded files that stay in memory; a larger collection is read again as it is drawn from.
_CACHED = 1024
_NAMED = 8


class ImageKind(NamedTuple):
    """What a training image is: grey or colour, in 2-D or 3-D, and the least shape that it must have."""

    colour: bool
    crop: tuple[int, ...]
    grey_too: bool = False


class Pixels(NamedTuple):
    """A file's images `(images, versions, C, *space)`: the sharp one, then any blurred one.

    `step` is one grey level of the file in those units, or 0 for floating point.
    """

    values: Tensor
    step: float


class ImageFile(NamedTuple):
    """One file; or a pair, with any PSF that is known for it."""

    name: str
    load: Callable[[], Pixels]
    psf: Tensor | None = None


def shipped(kind: ImageKind) -> list[ImageFile]:
    """The halves of three photographs, so that there is something to validate on."""
    if (kind.colour and not kind.grey_too) or len(kind.crop) == 3:
        raise InputError("the images that stand in for --data are grey and 2-D; give a folder")
    sources = [
        ImageFile(f"{name}, half {half + 1}", functools.partial(_shipped, name, half))
        for name in ("ascent", "aero", "camera")
        for half in range(2)
    ]
    _require_size(sources[0].load().values, kind)
    return sources


def from_dataset(dataset: Any, kind: ImageKind) -> list[ImageFile]:
    """The items of a dataset that yields images, or tuples that begin with one."""
    if not len(dataset):
        raise InputError("the dataset holds no images")
    sources = [
        ImageFile(f"item {i}", functools.partial(_item, dataset, i, kind)) for i in range(len(dataset))
    ]
    sources[0].load()
    return sources


def from_folder(
    folder: str, pattern: str, blurred: str | None, kind: ImageKind, kernels: dict[str, Tensor] | None = None
) -> list[ImageFile]:
    """The usable images in a folder and below it. A warning names those that are left out.

    Pairs are matched under their own of the `kernels`, or the only one.
    """
    root = Path(folder)
    for place in (folder, blurred):
        if place is not None and not Path(place).is_dir():
            raise FileNotFoundError(f"there is no folder {place}")
    if not pattern:
        raise InputError('--data.pattern is empty; "*" matches every file')
    paths = [path for path in io.list_images(root, recursive=True) if path.match(pattern)]
    if not paths:
        raise InputError(
            f"the folder {folder} holds no images" + (f" named {pattern}" if pattern != "*" else "")
        )
    sources, faults = [], []
    for path in paths:
        name = path.relative_to(root)
        files = (path,) if blurred is None else (path, Path(blurred) / name)
        try:
            psf = _own_kernel(kernels, name) if kernels and blurred else None
            load = functools.partial(
                _files, files, kind, psf, tuple(file.stat().st_mtime_ns for file in files)
            )
            _require_size(load().values, kind)
        except (InputError, OSError, ModuleNotFoundError, MemoryError) as error:
            faults.append(f"{name} ({error})")
        else:
            sources.append(ImageFile(str(name), load, psf))
    named = "; ".join(faults[:_NAMED]) + (
        f"; and {len(faults) - _NAMED} more" if len(faults) > _NAMED else ""
    )
    if not sources:
        raise InputError(f"no image in {folder} can be used: {named}")
    if faults:
        warn(f"left out {len(faults)} of {len(paths)} images in {folder}: {named}")
    return sources


def split(
    sources: Sequence[ImageFile], fraction: float, seed: int
) -> tuple[list[ImageFile], list[ImageFile]]:
    """Training and validation files, with at least one of each."""
    if len(sources) == 1:
        warn(f"{sources[0].name} is the only image, so validation uses it too and will flatter the result")
        return list(sources), list(sources)
    order = torch.randperm(len(sources), generator=torch.Generator().manual_seed(seed)).tolist()
    held_out = min(max(1, round(fraction * len(sources))), len(sources) - 1)
    return [sources[i] for i in sorted(order[held_out:])], [sources[i] for i in sorted(order[:held_out])]


def _own_kernel(kernels: dict[str, Tensor], name: Path) -> Tensor:
    if (kernel := kernels.get("", kernels.get(stem(name)))) is None:
        raise InputError("no PSF has its name")
    return kernel


def _shipped(name: str, half: int) -> Pixels:
    import pywt.data

    image = torch.from_numpy(getattr(pywt.data, name)() / 255).float()
    return Pixels(image.chunk(2)[half][None, None, None], 1 / 255)


def _item(dataset: Any, index: int, kind: ImageKind) -> Pixels:
    item = dataset[index]
    first = item[0] if isinstance(item, tuple | list) else item
    if not isinstance(first, Tensor | np.ndarray | PIL.Image.Image):
        raise InputError(f"item {index} of the dataset is a {type(first).__name__}, not an image")
    image = v2.functional.to_image(first)
    channels = v2.functional.to_dtype(image, torch.float32, scale=True).as_subclass(Tensor)
    values = channels[None, None] if kind.colour else channels[:, None, None]
    try:
        _require_size(values, kind)
    except InputError as error:
        raise InputError(f"item {index} of the dataset cannot be used: {error}") from error
    return Pixels(values, 0.0 if image.is_floating_point() else 1 / torch.iinfo(image.dtype).max)


def _require_size(values: Tensor, kind: ImageKind) -> None:
    shape, crop = values.shape[3:], kind.crop
    if len(shape) != len(crop):
        raise InputError(f"it has {len(shape)} axes of space, and the crops have {len(crop)}")
    if kind.colour and values.shape[2] not in ((1, 3) if kind.grey_too else (3,)):
        raise InputError(f"it has {values.shape[2]} channels, and --data.colour needs 3")
    if min(shape[-2:]) < crop[-1]:
        raise InputError(f"{shape[-2]}×{shape[-1]} is smaller than the crop of {crop[-1]}; lower --data.crop")
    if shape[0] < crop[0]:
        raise InputError(f"its {shape[0]} planes are fewer than the crop's {crop[0]}; lower --data.depth")


@functools.lru_cache(_CACHED)
def _files(paths: tuple[Path, ...], kind: ImageKind, psf: Tensor | None, _stamps: tuple[int, ...]) -> Pixels:
    """The images of a file or a pair. The stamps keep the cache from serving a file that has changed."""
    versions = [_images(path, kind) for path in paths]
    values = [version.values for version in versions]
    peak = float(values[0].abs().max())
    if peak == 0:
        raise InputError("it is all zeros")
    if len(values) == 2:
        values[1], values[0] = matched(values[1], values[0], len(kind.crop), psf)
    # Noise levels are given for [0, 1], which an 8-bit image is brought to; any other is scaled to its peak.
    unit = 1 if 0.2 <= peak <= 1 else peak
    return Pixels(torch.stack(values, 1) / unit, versions[0].step / unit)


def _images(path: Path, kind: ImageKind) -> Pixels:
    """A file as `(images, C, *space)`."""
    image = io.read(path)
    axes = image.axes
    if "Y" not in axes:
        raise InputError("it has one axis only")
    kept = [axes.index("Y"), axes.index("X")]
    if len(kind.crop) == 3:
        if (depth := depth_axis(axes)) is None:
            raise InputError("it is no stack, which --data.depth needs")
        kept.insert(0, depth)
    channel = next((axes.index(name) for name in "SC" if name in axes), None) if kind.colour else None
    pixels = np.asarray(image)[..., :-1] if image.has_alpha else np.asarray(image)
    pixels, kept = (pixels[..., None], [-1, *kept]) if channel is None else (pixels, [channel, *kept])
    pixels = np.moveaxis(pixels, kept, range(-len(kept), 0))
    values = torch.from_numpy(pixels.astype(np.float32)).reshape(-1, *pixels.shape[-len(kept) :])
    values = torch.where(values.isfinite(), values, values.nanmedian()).nan_to_num(0, 0, 0)
    unit = 255 if pixels.dtype == np.uint8 else 1
    return Pixels(values / unit, 1 / unit if pixels.dtype.kind in "iu" else 0.0)
