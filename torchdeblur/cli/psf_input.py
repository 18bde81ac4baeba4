"""From the options to the PSF that a solver takes."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from . import options
from .psf_sources import File, Model, Stars
from .workspace import Workspace, depth_axis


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


def read_image(path: Path | str, args: argparse.Namespace) -> io.Image:
    """An input, with the sizes of `--voxel-size`. A depth's size makes an unlabelled axis the depth."""
    image, spacing = io.read(path, axes=args.axes, part=args.part, lazy=True), voxel_spacing(args.voxel_size)
    depth, axes = depth_axis(image), image.axes
    if spacing and depth is not None:
        axes = f"{axes[:depth]}Z{axes[depth + 1 :]}"
    return replace(image, axes=axes, spacing={**image.spacing, **spacing})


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
    from ..psf.support import stack

    if args.psf_grid and not (len(sources) == 1 and isinstance(sources[0], Stars)):
        raise ValueError("--psf-grid goes with --psf stars")
    spacing, size = workspace.image.spacing, options.side(args.psf_size)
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
