"""From `--psf` to a PSF: a model's name, a file, or the stars in the image."""

import argparse
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from ..io.files import stored_types
from . import console, files, options
from .workspace import Workspace, depth_axis

#: Each model with how it is written, and the least and most numbers that it takes.
MODELS = {
    "gaussian": ("gaussian:SIGMA, gaussian:Y,X or gaussian:Z,Y,X", 1, 3),
    "disk": ("disk:RADIUS", 1, 3),
    "box": ("box:SIDE", 1, 3),
    "motion": ("motion:LENGTH,DEGREES", 1, 2),
    "lorentzian": ("lorentzian:GAMMA", 1, 3),
    "moffat": ("moffat:FWHM,BETA", 1, 2),
    "airy": ("airy:RADIUS", 1, 1),
    "widefield": ("widefield:NA,NANOMETRES,INDEX", 3, 3),
}
#: Points are looked for in at most this many pixels.
_SEARCHED_PIXELS = 2**25
#: An unlabelled stack with fewer planes than this is not taken for a volume of beads.
_LEAST_DEPTH = 8


def add_file_arguments(group: Any) -> None:
    """Add the options that say how to read a PSF file."""
    group.add_argument(
        "--psf-axes", metavar="AXES", help="axes of a PSF file, such as CYX for one PSF a channel"
    )
    group.add_argument(
        "--psf-oversampling",
        type=options.positives,
        metavar="N",
        help="PSF pixels to one image pixel, or Z,Y,X (default: from the pixel sizes in the two files)",
    )
    group.add_argument("--psf-raw", action="store_true", help="take a PSF file as it is: only normalise it")


def add_voxel_size(group: Any) -> None:
    """Add `--voxel-size`."""
    group.add_argument(
        "--voxel-size", type=options.positives, metavar="Z,Y,X", help="in micrometres, if no file states it"
    )


def voxel_spacing(sizes: Sequence[float] | None) -> dict[str, io.Step]:
    """The spacing that `--voxel-size` gives."""
    if sizes is None:
        return {}
    if len(sizes) != 3:
        raise ValueError(
            f"--voxel-size takes Z,Y,X in micrometres, such as 0.2,0.1,0.1; got {len(sizes)} numbers"
        )
    return {axis: io.Step(size, "µm") for axis, size in zip("ZYX", sizes, strict=True)}


class Model:
    """A PSF by its formula, such as `gaussian:2`."""

    def __init__(self, text: str) -> None:
        name, _, numbers = text.partition(":")
        self.text, self.name = text, name.lower()
        if self.name not in MODELS:
            raise ValueError(f"{text} is no PSF model; the models are {', '.join(MODELS)}, as in gaussian:2")
        form, least, most = MODELS[self.name]
        try:
            self.numbers = [options.number(word) for word in numbers.split(",")]
        except argparse.ArgumentTypeError:
            self.numbers = []
        if not least <= len(self.numbers) <= most:
            raise ValueError(f"the PSF {text} must be written {form}")
        self.dims = 3 if len(self.numbers) == 3 else 2

    def build(self, spacing: Mapping[str, io.Step], size: Any = None) -> np.ndarray:
        """The kernel. Only the widefield model needs the spacing."""
        import torch

        from .. import psf

        numbers: list[Any] = self.numbers
        if self.name == "widefield":
            voxel = [spacing[axis].to("nm") if axis in spacing else None for axis in "ZYX"]
            if None in voxel:
                raise ValueError(
                    "the widefield model needs the voxel size; give --voxel-size Z,Y,X in micrometres"
                )
            # No light has a wavelength under 10 nm, so such a number is in micrometres.
            numbers = [numbers[0], numbers[1] * (1000 if numbers[1] < 10 else 1), numbers[2], voxel]
        elif self.name == "box":
            numbers = [int(n) if n.is_integer() else n for n in numbers]
        if self.name in ("gaussian", "disk", "lorentzian", "box") and len(numbers) > 1:
            numbers = [numbers]
        sized = {} if self.name == "box" else {"size": size}
        try:
            return getattr(psf, self.name)(*numbers, **sized, dtype=torch.float64).numpy()
        except ValueError as error:
            raise ValueError(f"the PSF {self.text}: {error}") from error


class File:
    """A PSF from a file: one kernel, one for each channel, or a grid of them.

    Attributes:
        kernels: Shaped `(*kernel)`, `(channels, *kernel)` or `(*grid, *kernel)`.
    """

    def __init__(self, text: str, axes: str | None = None) -> None:
        self.text = text
        self.image = image = io.read(text, axes=axes)
        kernels, axes = image.data.astype(np.float64), image.axes
        self.colour = "S" in axes and not image.metadata.keys() <= {"zarr_attributes"}
        if self.colour:
            kernels = np.moveaxis(kernels[..., : image.size("S") - image.has_alpha], -1, 0)
            kernels, axes = kernels[:1] if (kernels == kernels[0]).all() else kernels, "C" + axes[:-1]
        elif "S" in axes:
            # Only an array's shape made it look like colour.
            axes = "Q" * (len(axes) - 2) + "YX"
        elif axes == "X":
            kernels, axes = kernels[None], "YX"
        else:
            image = image.transpose("CTQZYX")
            kernels, axes = image.data.astype(np.float64), image.axes

        half = len(axes) // 2
        self.grid = len(axes) in (4, 6) and set(axes[:half]) == {"Q"} and math.prod(kernels.shape[:half]) > 1
        self.dims = half
        if not self.grid:
            kept = [index for index, axis in enumerate(axes) if axis in "YX" or kernels.shape[index] > 1]
            kernels, axes = kernels.reshape([kernels.shape[i] for i in kept]), "".join(axes[i] for i in kept)
            self.dims = len(axes.replace("C", ""))
            if self.dims > 3:
                raise ValueError(
                    f"the PSF {text} has axes {axes} of shape {kernels.shape}; name them with --psf-axes"
                )
        self.kernels = kernels

    def build(self, spacing: Mapping[str, io.Step], args: argparse.Namespace) -> np.ndarray:
        """The kernels, prepared for an image of this spacing."""
        from .. import psf

        steps: list[str] = []
        factors = self.oversampling(spacing, args.psf_oversampling)
        if args.psf_raw and args.psf_oversampling:
            raise ValueError("--psf-raw and --psf-oversampling cannot go together")
        if args.psf_raw:
            return self.kernels
        try:
            kernels = psf.prepare(
                self.kernels, oversampling=factors, spatial_dims=self.dims, log=steps.append
            )
        except ValueError as error:
            raise ValueError(f"{self.text}: {error}") from error
        if steps:
            more = f"; and {len(steps) - 8} more steps" if len(steps) > 8 else ""
            console.say(f"PSF {self.text}: {'; '.join(steps[:8])}{more}")
        return kernels.numpy()

    def oversampling(self, spacing: Mapping[str, io.Step], given: Sequence[float] | None) -> Sequence[float]:
        """The PSF's pixels to one of the image's, on each axis. A single given number is for Y and X."""
        if given:
            return [1.0] * (self.dims - 2) + [given[0]] * 2 if len(given) == 1 else given
        factors = []
        for axis in "ZYX"[-self.dims :]:
            own, wanted = self.image.spacing.get(axis), spacing.get(axis)
            size = wanted.to(own.unit) if own and wanted else None
            factors.append(size / own.size if own and size else 1.0)
            if not 1 / 20 <= factors[-1] <= 100:
                raise ValueError(
                    f"the PSF's pixels are {own} and the image's {wanted}; "
                    "if one is wrong, give --psf-oversampling"
                )
        return factors


class Stars:
    """A PSF to be measured from the image itself."""

    text = "stars"

    @staticmethod
    def dims_for(image: io.Image) -> int:
        """3 for a volume. The planes of a FITS cube are bands unless they are labelled."""
        depth = depth_axis(image)
        if depth is None or ("Z" not in image.axes and "fits_header" in image.metadata):
            return 2
        return 3 if image.shape[depth] >= (3 if "Z" in image.axes else _LEAST_DEPTH) else 2

    @staticmethod
    def measure(
        workspace: Workspace, channel: int | slice, size: Any, grid: Any, saturation: float | None
    ) -> Any:
        """The kernel, or the kernels of a grid, in one channel or the mean of several."""
        from .. import psf
        from ..tiling.survey import glimpse

        raw, dims = workspace.raw, workspace.dims
        whole = tuple(slice(0, n) for n in raw.shape[2:])
        window = whole if grid else glimpse(raw, dims, _SEARCHED_PIXELS)
        pixels = raw[(len(raw) // 2, channel, *window)]
        pixels = pixels.mean(0) if pixels.ndim > dims else pixels
        # Two counts for a volume divide its field, not its depth.
        grid = grid and (1,) * (dims - max(len(grid), 2)) + (grid * 2 if len(grid) == 1 else grid)
        found = psf.from_points(
            pixels, size, grid=grid, saturation=saturation, log=lambda step: console.say(f"PSF: {step}")
        )
        return (found.psfs if isinstance(found, psf.Grid) else found).double().numpy()


def parse(text: str, axes: str | None = None) -> Model | File | Stars:
    """What one `--psf` names. A file of that name comes first."""
    if Path(text).exists():
        return File(text, axes)
    if text.lower() in ("stars", "beads"):
        return Stars()
    name, colon, _ = text.partition(":")
    return (
        Model(text) if name.lower() in MODELS or (colon and len(name) > 1 and name.isalpha()) else File(text)
    )


def side(sizes: Sequence[int] | None) -> Any:
    """A size option as the library takes it: one side, or a shape."""
    return sizes[0] if sizes and len(sizes) == 1 else sizes


def dims_of(sources: Sequence[Model | File | Stars], image: io.Image) -> int:
    """How many axes of an image the PSFs act on."""
    each = {source.dims_for(image) if isinstance(source, Stars) else source.dims for source in sources} or {2}
    if len(each) > 1:
        raise ValueError("the PSFs of the channels must all be 2-D or all be 3-D")
    if each == {3} and depth_axis(image) is None:
        source = sources[0]
        shape = f" of shape {source.kernels.shape}" if isinstance(source, File) else ""
        raise ValueError(
            f"the PSF {source.text}{shape} is 3-D, but the image, {image.axes} of shape {image.shape}, has "
            "no depth; if the axes are mislabelled, name them with --axes or --psf-axes"
        )
    return each.pop()


def build(sources: Sequence[Model | File | Stars], workspace: Workspace, args: argparse.Namespace) -> Any:
    """The PSF as a solver takes it for the workspace's pixels; None if there is none."""
    import torch

    from ..psf import Grid
    from ..psf.preparation import stack

    if args.psf_grid and not (len(sources) == 1 and isinstance(sources[0], Stars)):
        raise ValueError("--psf-grid goes with --psf stars")
    spacing, size = workspace.image.spacing, side(args.psf_size)
    kernels: list[np.ndarray] = []
    for index, source in enumerate(sources):
        if isinstance(source, Model):
            kernels.append(source.build(spacing, size))
        elif isinstance(source, Stars) and args.psf_grid:
            return Grid(source.measure(workspace, slice(None), size, args.psf_grid, args.saturation))
        elif isinstance(source, Stars):
            channels = (
                range(workspace.channels) if len(sources) == 1 else [min(index, workspace.channels - 1)]
            )
            kernels += [
                source.measure(workspace, channel, size, None, args.saturation) for channel in channels
            ]
        elif source.grid and len(sources) == 1:
            return Grid(source.build(spacing, args))
        elif source.grid:
            raise ValueError(f"{source.text} is a grid of PSFs, which all channels must share")
        else:
            built = source.build(spacing, args)
            built = built.reshape(-1, *built.shape[-source.dims :])
            kernels += [built.mean(0)] if source.colour and len(built) != workspace.channels else list(built)
    if len(kernels) <= 1:
        return torch.from_numpy(kernels[0]) if kernels else None
    if len(kernels) != workspace.channels:
        image = workspace.image
        raise ValueError(
            f"there are PSFs for {len(kernels)} channels, but the image, {image.axes} of shape "
            f"{image.shape}, has {workspace.channels}; name mislabelled axes with --axes or --psf-axes"
        )
    return torch.from_numpy(stack(kernels))[None]


def describe(psf: Any, dims: int, spacing: Mapping[str, io.Step] | None = None) -> str:
    """A PSF's shape and width, in a phrase."""
    from ..psf import Grid, fwhm

    kernels = psf.psfs if isinstance(psf, Grid) else psf
    text = "×".join(map(str, kernels.shape[-dims:])) + " pixels"
    if isinstance(psf, Grid):
        text += " on a grid of " + "×".join(map(str, kernels.shape[:dims]))
    elif kernels.ndim > dims:
        text += f" for each of {kernels.shape[-dims - 1]} channels"
    widths = np.mean([fwhm(kernel) for kernel in kernels.reshape(-1, *kernels.shape[-dims:])], axis=0)
    text += f", {'mean ' * (kernels.ndim > dims)}full width at half maximum " + "×".join(
        f"{w:.3g}" for w in widths
    )
    steps = [(spacing or {}).get(axis) for axis in "ZYX"[-dims:]]
    known = [
        f"{width * step.size:.3g} {step.unit}" for width, step in zip(widths, steps, strict=True) if step
    ]
    return text + (f" ({' × '.join(known)})" if len(known) == dims else "")


def as_image(psf: Any, dims: int, spacing: Mapping[str, io.Step]) -> io.Image:
    """A solver's PSF, labelled so that `--psf` reads it back as it was."""
    space = "ZYX"[-dims:]
    spacing = {axis: step for axis, step in spacing.items() if axis in space}
    if hasattr(psf, "psfs"):
        return io.Image(psf.psfs, "Q" * dims + space, spacing)
    leading = tuple(psf.shape[:-dims])
    axes = "".join(axis for axis, n in zip("TC"[2 - len(leading) :], leading, strict=True) if n > 1)
    return io.Image(psf.reshape(*[n for n in leading if n > 1], *psf.shape[-dims:]), axes + space, spacing)


def save(args: argparse.Namespace, path: Path, psf: io.Image, settings: Mapping[str, Any]) -> None:
    """Write a PSF as float32, or with its peak at white in a picture."""
    types = stored_types(path)
    if types:
        psf = psf.with_data(psf.data.clip(0) * (np.iinfo(types[-1]).max / psf.data.max()))
    dtype = types[-1] if types else "float32"
    io.write(path, psf, dtype=dtype, settings=files.recorded(settings), overwrite=args.overwrite)
