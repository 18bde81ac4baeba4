"""`td.restore_echoes`: a file of RF or IQ data in, and sharper IQ data or a B-mode picture out."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .. import io
from .._utils.checks import positive
from .._utils.conversions import as_echoes
from .._utils.devices import pick_device
from .._utils.errors import InputError, option, option_name
from .._utils.messages import note, recorded_notes
from ..core.progress import within
from ..io import animation, echoes
from ..serialization.checkpoint import load
from ..ultrasound import EchoDeconvolution, bmode, psf_from_wire, to_iq
from . import outputs
from .options import PathLike

# The samples that are restored at once.
_PIECE = 2**18
# A picture's longer side has at most this many pixels.
_LONGEST = 1600
# An output says which of its axes are the depth and the line, since formats differ in their usual order.
_PLACES = {"Z": "depth_axis", "X": "line_axis"}


class _Cine(NamedTuple):
    """Frames `(T, depth, line)`, their axes in the file, and any spacing in mm."""

    frames: Tensor
    axes: str
    spacing: tuple[float, ...] | None


def restore_echoes(
    source: PathLike,
    *,
    output: PathLike | None = None,
    key: str | None = None,
    axes: str | None = None,
    pixel_size: Sequence[float] | None = None,
    wire: PathLike | None = None,
    wire_at: Sequence[float] | None = None,
    checkpoint: PathLike | None = None,
    dynamic_range: float = 60.0,
    despeckle: bool = False,
    report: PathLike | None = None,
    overwrite: bool = False,
    device: Any = None,
    **settings: Any,
) -> np.ndarray:
    """Do all that `torchdeblur ultrasound` does. This is not a medical device.

    Args:
        source: An NPY, NPZ, MAT or HDF5 file with one frame or a cine of RF or IQ data.
        output: IQ data for a name in those formats; a B-mode picture for PNG, JPEG or TIFF; or a GIF.
        key: The array's name, with slashes for groups and structs. By default `iq`, `rf`, or the only one.
        axes: The letters Z (depth), X (line) and T in the array's order. By default those that the file
            states; or else the frames come first, or last in a MAT file.
        pixel_size: The spacing down and across in mm, for a picture's aspect; by default the file's `dz_mm`
            and `dx_mm`.
        wire: A file like `source` whose first frame shows a wire, for the PSF's phase.
        wire_at: The wire's row and column, in that file or else in `source`; by default the brightest echo's.
        checkpoint: A saved `EchoDeconvolution`.
        dynamic_range: A picture's decibels from white to black.
        despeckle: Despeckle a picture; see `td.ultrasound.bmode`.
        report: Draw the middle frame before and after.
        overwrite: Whether files may be replaced.
        device: Where to work.
        **settings: Those of `EchoDeconvolution`.

    Returns:
        The complex result, with the array's own axes.

    Raises:
        ValueError: The file holds no echoes, or an argument is wrong; the message names it.
        OSError: A file is missing, or an output exists or cannot be written.

    Examples:
        >>> import tempfile, torchdeblur as td
        >>> noise = np.random.default_rng(0).normal(size=(2, 64, 32))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/scan.npz", iq=noise[0] + 1j * noise[1])
        ...     td.restore_echoes(f"{folder}/scan.npz", output=f"{folder}/sharp.png").shape
        (64, 32)
    """
    written, figure = (Path(one) if one else None for one in (output, report))
    inputs = [Path(one) for one in (source, wire, checkpoint) if one]
    outputs.check_outputs([written, figure], inputs, overwrite)
    outputs.check_figure(figure)
    cine, where = _read(inputs[0], key, axes), pick_device(device)
    if pixel_size is not None and len(pixel_size) != 2:
        raise InputError(
            f"{option_name('pixel_size')} takes DEPTH,LINE in millimetres; got {len(pixel_size)} numbers"
        )
    spacing = (
        tuple(positive(option_name("pixel_size"), one) for one in pixel_size) if pixel_size else cine.spacing
    )
    _check_output(written, len(cine.frames))
    positive(option_name("dynamic_range"), dynamic_range)
    solver = load(checkpoint, **settings) if checkpoint else EchoDeconvolution(**settings)
    if not isinstance(solver, EchoDeconvolution):
        raise InputError(f"{checkpoint} holds a {type(solver).__name__}, not an EchoDeconvolution")

    with torch.no_grad():
        before = to_iq(cine.frames)
        psf = None
        if wire or wire_at:
            psf = psf_from_wire(_read(Path(wire), key, axes).frames[0] if wire else before[0], wire_at).to(
                where
            )
            note(f"PSF: its phase is that of a wire's echo of {'×'.join(map(str, psf.shape))} samples", "psf")
        after = _restored(solver.to(where), before, psf, where)
    stored = after.numpy().transpose(["TZX".index(axis) for axis in cine.axes.rjust(3, "T")])
    stored = stored if "T" in cine.axes else stored[0]

    display = {"dynamic_range": dynamic_range, "despeckle": despeckle}
    if not spacing and (figure or (written and written.suffix.lower() not in echoes.SUFFIXES)):
        note(
            "The file states no spacing, so samples are drawn square; "
            f"give {option('pixel_size')} for the right aspect",
            "output",
        )
    if written:
        _write(written, stored, cine.axes, after, spacing, display, overwrite)
    if figure:
        from ..report import comparison

        middle, white = len(after) // 2, float(before[len(after) // 2].abs().max()) or 1
        panels = {
            "Before": _pictures(before[middle, None], spacing, white, display | {"despeckle": False}).data[0],
            "After": _pictures(after[middle, None], spacing, white, display).data[0],
        }
        drawn = comparison(panels, title=f"{inputs[0].name}, {dynamic_range:g} dB")
        drawn.set_size_inches(13, 7.5)
        outputs.save_figure(figure, drawn, overwrite)
    return stored


def _restored(solver: EchoDeconvolution, frames: Tensor, psf: Tensor | None, device: torch.device) -> Tensor:
    """A few frames at a time. Blank ones stay as they are."""
    result = frames.clone()
    varied = (frames != frames[:, :1]).flatten(1).any(1).nonzero().flatten()
    pieces = varied.split(max(1, _PIECE // frames[0].numel()))
    for index, piece in enumerate(pieces):
        # The whole cine has been checked, and has had its warnings.
        with within("part", index, len(pieces)), recorded_notes(quiet=True):
            result[piece] = solver(frames[piece].to(device), psf).cpu()
    return result


def _read(path: Path, key: str | None, axes: str | None) -> _Cine:
    with echoes.opened(path) as (entries, matlab):
        frames = {
            name: one for name, one in entries.items() if sum(length > 1 for length in one.shape) in (2, 3)
        }
        usual = [name for kind in ("iq", "rf") for name in frames if name.lower().rpartition("/")[2] == kind]
        name = (
            key.strip("/") if key else usual[0] if usual else next(iter(frames)) if len(frames) == 1 else None
        )
        if name not in frames:
            listed = ", ".join(f"{own} {one.shape}" for own, one in list(frames.items())[:12])
            problem = (
                f"it has no frames named {key!r}" if key else f"it holds {len(frames)} arrays of 2 or 3 axes"
            )
            raise InputError(f"{problem}; choose with {option('key')}: {listed}" if frames else problem)
        data = np.squeeze(frames[name].load())
        stated, sizes = _stated_layout(entries, name, data.shape)
    order = (axes or stated or ("ZX" if data.ndim == 2 else "ZXT" if matlab else "TZX")).upper()
    if sorted(order) != sorted("TZX"[-data.ndim :]):
        raise InputError(
            f"{option_name('axes')} must order the letters {'TZX'[-data.ndim :]} for shape {data.shape}; "
            f"got {axes}"
        )
    tensor = as_echoes(name, data).permute([order.index(axis) for axis in "TZX" if axis in order])
    tensor = tensor.reshape(-1, *tensor.shape[-2:])
    tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)
    kind = "IQ" if tensor.is_complex() else "RF"
    note(f"Read {name}: {'×'.join(map(str, tensor.shape))} (frame, depth, line) of {kind} data", "axes")
    if len(sizes) != 2 or not all(0 < size < math.inf for size in sizes):
        return _Cine(tensor, order, None)
    # Where a file holds both, its spacing is that of the IQ data, and RF covers the same depth more finely.
    if usual and name in usual and len(frames[usual[0]].shape) == data.ndim:
        sizes[0] *= frames[usual[0]].shape[order.index("Z")] / tensor.shape[1]
    return _Cine(tensor, order, tuple(sizes))


def _stated_layout(
    entries: Mapping[str, echoes.Entry], name: str, shape: Sequence[int]
) -> tuple[str, list[float]]:
    """The axes, if a file says or shows them, and what it says of the spacing in mm."""

    def numbers(*names: str) -> list[float]:
        found = (entries.get(one) for one in names)
        return [float(one.load().real.item()) for one in found if one and math.prod(one.shape) == 1]

    places, sizes = numbers(*_PLACES.values()), numbers("dz_mm", "dx_mm")
    # PICMUS gives the positions of the samples beside the data, in metres.
    scan = [entries.get(f"{name.rpartition('/')[0]}/scan/{axis}_axis") for axis in "zx"]
    if len(positions := [one.load().ravel() for one in scan if one]) == 2:
        sizes = [1000 * float(np.ptp(one)) / max(1, len(one) - 1) for one in positions]
        places = [shape.index(len(one)) for one in positions if shape.count(len(one)) == 1]
    letters = dict(zip(places, _PLACES, strict=False))
    return "".join(letters.get(n, "T") for n in range(len(shape))) if len(letters) == 2 else "", sizes


def _check_output(path: Path | None, frames: int) -> None:
    if path is None or path.suffix.lower() == ".gif":
        return
    if path.suffix.lower() in echoes.SUFFIXES:
        return echoes.check(path)
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".tif", ".tiff"):
        raise InputError(
            f"cannot write {path}: end its name with {', '.join(echoes.SUFFIXES)}, .png, .tif or .gif"
        )
    if frames > 1 and not path.suffix.lower().startswith(".tif"):
        raise InputError(f"cannot write {frames} frames to {path}; end its name with .gif or .tif")


def _pictures(
    frames: Tensor, spacing: Sequence[float] | None, white: float, display: Mapping[str, Any]
) -> io.Image:
    """B-mode frames in [0, 1], with square pixels."""
    extent = np.multiply(frames.shape[1:], spacing or (1, 1))
    pixel = max(min(spacing or (1,)) / 2, extent.max() / _LONGEST)
    size = np.maximum(np.round(extent / pixel), 1).astype(int).tolist()
    pictures = [
        functional.interpolate(
            bmode(frame[None, None], upsample=2, reference=white, **display),
            size,
            mode="bilinear",
            antialias=True,
        )
        for frame in frames
    ]
    return io.Image(
        torch.cat(pictures)[:, 0], "TYX", dict.fromkeys("YX", io.Step(pixel, "mm")) if spacing else {}
    )


def _write(
    path: Path,
    stored: np.ndarray,
    axes: str,
    frames: Tensor,
    spacing: Sequence[float] | None,
    display: Mapping[str, Any],
    overwrite: bool,
) -> None:
    if path.suffix.lower() in echoes.SUFFIXES:
        layout = {name: axes.index(axis) for axis, name in _PLACES.items()}
        sizes = dict(zip(("dz_mm", "dx_mm"), spacing or (), strict=False))
        echoes.write(path, {"iq": stored} | layout | sizes, overwrite=overwrite)
        if path.suffix.lower() == ".npy" and not "TZX".endswith(axes):
            note(f"An NPY file cannot state its axes; read it with {option('axes', axes)}", "output")
    else:
        clip = _pictures(frames, spacing, float(frames.abs().max()) or 1, display)
        clip = clip.with_data((255 * clip.data).round().astype(np.uint8))
        if path.suffix.lower() == ".gif":
            animation.write(path, clip, clip.dtype, overwrite=overwrite)
        else:
            picture = clip if len(frames) > 1 else clip.with_data(clip.data[0], "YX")
            io.write(
                path,
                picture,
                settings=outputs.recorded({"method": "echodeconvolution", **display}),
                overwrite=overwrite,
            )
    note(f"Wrote {path}", "output")
