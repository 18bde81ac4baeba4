"""Measured PSFs for training, read as `torchdeblur deblur --psf` reads them."""

from pathlib import Path

from torch import Tensor

from torchdeblur import io
from torchdeblur._utils.errors import InputError
from torchdeblur.pipeline.options import RunOptions
from torchdeblur.pipeline.psf_sources import PsfFile
from torchdeblur.psf.forms import stack_kernels


def read_kernels(source: str, dims: int) -> dict[str, Tensor]:
    """The kernel of a file, or those of a folder by their names without the suffix, padded to one shape."""
    root = Path(source)
    paths = io.list_images(root, recursive=True) if root.is_dir() else [root]
    if not paths:
        raise InputError(f"the folder {source} holds no PSFs")
    kernels = []
    for path in paths:
        file = PsfFile(path)
        if file.kernels.ndim != dims:
            raise InputError(
                f"the crops are {dims}-D, but the PSF {path} is {file.kernels.shape}; "
                "--data.depth makes them 3-D"
            )
        kernels.append(file.prepared(file.kernels, dims, [1.0] * dims, RunOptions()).float())
    names = [stem(path.relative_to(root)) if root.is_dir() else "" for path in paths]
    return dict(zip(names, stack_kernels(kernels), strict=True))


def stem(name: str | Path) -> str:
    """What a pair's files and its PSF have in common."""
    return Path(name).with_suffix("").as_posix()
