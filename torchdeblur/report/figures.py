"""The three figures, and the panels that they share."""

import textwrap
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..psf.forms import as_form
from ..psf.spots import line_through, peak_of
from .residual import residual_of

Origin = Literal["upper", "lower"]
Sources = tuple[Any, np.ndarray, np.ndarray]

_PANEL_INCHES = 4.0
_SPECTRUM_DECIBELS = 80
_CURVES = {"q": "Exponent q", "score": "Log-odds of stopping", "objective": "Objective"}


def add_title(figure: Figure, title: str) -> None:
    """A file's name is text, even with dollars in it, which Matplotlib's wrapping reads as a formula."""
    text = textwrap.fill(
        "".join(c if c.isprintable() else " " for c in title), int(10 * figure.get_figwidth())
    )
    figure.suptitle(text, parse_math=False, usetex=False)


def _figure(rows: int, columns: int, title: str, aspect: float = 1.0) -> tuple[Figure, Any]:
    figure = Figure(
        figsize=(_PANEL_INCHES * columns, (_PANEL_INCHES * aspect + 0.3) * rows),
        dpi=110,
        layout="constrained",
    )
    if title:
        add_title(figure, title)
    return figure, figure.add_gridspec(rows, columns)


def _show(axes: Axes, values: np.ndarray, title: str, **style: Any) -> Any:
    axes.set_title(title, fontsize=11, parse_math=False, usetex=False)
    axes.set(xticks=[], yticks=[])
    style.setdefault("cmap", "gray")
    return axes.imshow(values, **style)


def _array(values: Any) -> np.ndarray:
    return torch.as_tensor(values).detach().cpu().double().numpy()


def _stretch(planes: np.ndarray) -> tuple[PowerNorm, str]:
    """A scale of grey: linear, or a square root where a few pixels hold the light."""
    values = planes[np.isfinite(planes)]
    low, middle, high = np.percentile(values, [0.1, 50, 99.9]) if values.size else (0, 0, 1)
    high = high if high > low else max(values.max(), low + 1e-30)
    sparse = middle - low < 0.1 * (high - low)
    return PowerNorm(0.5 if sparse else 1, low, high, clip=True), " (square-root scale)" if sparse else ""


def _spectrum(plane: np.ndarray) -> np.ndarray:
    """Power in decibels, under a window, so that the borders leave no cross."""
    valid = np.isfinite(plane)
    plane = np.where(valid, plane - (plane[valid].mean() if valid.any() else 0), 0)
    window = np.outer(*(np.hanning(n + 2)[1:-1] for n in plane.shape))
    return 20 * np.log10(np.abs(np.fft.fftshift(np.fft.fft2(plane * window))) + 1e-30)


def _mosaic(psf: Any, dims: int) -> np.ndarray:
    """All kernels side by side, each as its brightest projection in depth."""
    kernels = _array(as_form(psf, dims).psfs)
    kernels = kernels.max(-3) if dims == 3 else kernels
    columns = kernels.shape[-3] if kernels.ndim > 2 else 1
    return np.block([list(row) for row in kernels.reshape(-1, columns, *kernels.shape[-2:])])


def _show_psf(axes: Axes, plane: np.ndarray, title: str, origin: Origin = "upper", aspect: float = 1) -> None:
    norm = PowerNorm(0.5, 0, plane.max(), clip=True)
    _show(
        axes,
        plane,
        f"{title} (square-root scale)",
        cmap="magma",
        norm=norm,
        origin=origin,
        aspect=aspect,
        interpolation="nearest",
    )


def _show_sources(axes: Axes, sources: Sources, origin: Origin = "upper") -> None:
    image, used, others = sources
    plane = np.fmax.reduce(_array(image).reshape(-1, *image.shape[-2:]))
    _show(axes, plane, f"The PSF's {len(used)} sources, in green", norm=_stretch(plane)[0], origin=origin)
    # A crowded field would vanish under the marks of its faintest points.
    for places, colour, size in ((others[:500], "tab:red", 25), (used, "lime", 90)):
        axes.scatter(places[:, -1], places[:, -2], size, facecolors="none", edgecolors=colour, linewidths=0.7)


def _draw_curves(figure: Figure, place: Any, history: Mapping[str, Tensor]) -> None:
    names = [name for name in _CURVES if name in history and len(history[name])]
    if not names:
        axes = figure.add_subplot(place)
        axes.text(0.5, 0.5, "This run recorded no curves", ha="center", color="grey")
        axes.set_axis_off()
        return
    for name, cell in zip(names, place.subgridspec(len(names), 1), strict=True):
        axes, curve = figure.add_subplot(cell), _array(history[name])
        axes.plot(np.arange(1, len(curve) + 1), curve, marker="." if len(curve) < 30 else "")
        axes.set_title(_CURVES[name], fontsize=11)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if name != "q" and curve.min() > 0 and curve.max() > 10 * curve.min():
            axes.set_yscale("log")
    axes.set_xlabel("Iteration")


def _lines(lines: list[np.ndarray], kernels: np.ndarray, history: Mapping[str, Tensor], title: str) -> Figure:
    """The figure for 1-D data: the input, the result and the residual of the first channel."""
    figure, grid = _figure(2, 3, title, 0.7)
    above, below = (figure.add_subplot(grid[row, :2]) for row in (0, 1))
    for name, line in zip(("Input", "Result"), lines, strict=False):
        above.plot(line[0], label=name, linewidth=1)
    above.legend()
    below.plot(lines[2][0], linewidth=1)
    below.set(title="Residual", xlabel="Sample")
    kernel = figure.add_subplot(grid[0, 2], title="PSF")
    kernel.plot(
        np.arange(kernels.shape[-1]) - kernels.shape[-1] // 2, kernels.reshape(-1, kernels.shape[-1])[0]
    )
    _draw_curves(figure, grid[1, 2], history)
    return figure


def restoration(
    observed: Tensor,
    restored: Tensor,
    psf: Any,
    history: Mapping[str, Tensor] | None = None,
    *,
    title: str = "",
    origin: Origin = "upper",
    aspect: float = 1.0,
    sources: Sources | None = None,
) -> Figure:
    """The input, the result and the residual, their spectra, the PSF and the curves of the iteration.

    Args:
        observed: `(1, N)` for a line, `(1 or 3, H, W)` for grey or colour, or `(1, D, H, W)` for a volume,
            less any background. A volume is cut through its brightest part, from above and from the side.
        restored: The result, shaped like `observed`.
        psf: One kernel, one for each channel, or a `Grid`.
        history: `Result.history`, for these channels.
        title: Shown as plain text.
        origin: Where row 0 is drawn; astronomers put it at the bottom.
        aspect: A voxel's depth over its width, so that the view from the side is to scale.
        sources: The image that the PSF was measured in, and the places `(points, axes)` of the points that
            were used and of the others.
    """
    observed, restored = observed.detach().cpu(), restored.detach().cpu()
    dims = observed.ndim - 1
    volumes = [_array(x) for x in (observed, restored, residual_of(observed, restored, psf))]
    if dims == 1:
        return _lines(volumes, _array(as_form(psf, 1).psfs), history or {}, title)
    cuts = {"": volumes}
    if dims == 3:
        light = np.nan_to_num(volumes[0][0], posinf=0, neginf=0)
        depth, row = light.var((1, 2)).argmax(), light.var((0, 2)).argmax()
        cuts = {
            f", xy at z = {depth}": [v[:, depth] for v in volumes],
            f", xz at y = {row}": [v[:, :, row] for v in volumes],
        }

    figure, grid = _figure(
        len(cuts) + 1, 4 + bool(sources), title, np.clip(observed.shape[-2] / observed.shape[-1], 0.7, 1.3)
    )
    if sources:
        _show_sources(figure.add_subplot(grid[:, 4]), sources, origin)
    first = next(iter(cuts.values()))
    # In a volume the result gathers light from other planes, so it needs a scale of its own.
    scales = [_stretch(first[0]), _stretch(first[1 if dims == 3 else 0])]
    scales[1][0].vmax = max(norm.vmax or 0 for norm, _ in scales)
    for line, (where, (before, after, residual)) in enumerate(cuts.items()):
        view: Any = {"origin": origin, "aspect": aspect if line else 1}
        for column, (name, planes) in enumerate({"Input": before, "Result": after}.items()):
            norm, note = scales[column]
            picture = np.moveaxis(norm(np.nan_to_num(planes).ravel()).reshape(planes.shape), 0, -1)
            axes = figure.add_subplot(grid[line, column])
            _show(
                axes,
                picture if len(planes) == 3 else picture[..., 0],
                name + where + note,
                vmin=0,
                vmax=1,
                **view,
            )
        residual = np.ma.masked_invalid(residual.mean(0))
        # The border's larger errors must not set the scale.
        inner = residual[tuple(slice(n // 8, n - n // 8) for n in residual.shape)]
        limit = np.percentile(np.abs(inner.filled(0)), 99) or 1
        axes = figure.add_subplot(grid[line, 2])
        drawn = _show(axes, residual, "Residual" + where, cmap="RdBu_r", vmin=-limit, vmax=limit, **view)
        figure.colorbar(drawn, ax=axes, shrink=0.7)

    kernels = (
        psf
        if as_form(psf, dims).varies
        else torch.unique_consecutive(psf.reshape(-1, *psf.shape[-dims:]), dim=0)
    )
    _show_psf(figure.add_subplot(grid[0, 3]), _mosaic(kernels, dims), "PSF", origin)
    if dims == 3:
        side = _array(as_form(psf, dims).psfs)
        side = side.reshape(-1, *side.shape[-3:]).mean(0).max(1)
        _show_psf(figure.add_subplot(grid[1, 3]), side, "PSF, xz", origin, aspect)

    spectra = [_spectrum(planes.mean(0)) for planes in first]
    top = max(spectra[0].max(), spectra[1].max())
    for column, (name, spectrum) in enumerate(zip(("input", "result", "residual"), spectra, strict=True)):
        style = {
            "vmin": top - _SPECTRUM_DECIBELS,
            "vmax": top,
            "extent": (-0.5, 0.5, -0.5, 0.5),
            "origin": origin,
        }
        axes = figure.add_subplot(grid[-1, column])
        drawn = _show(axes, spectrum, f"Spectrum of the {name}", cmap="viridis", **style)
    figure.colorbar(drawn, ax=axes, shrink=0.7, label="dB")
    _draw_curves(figure, grid[-1, 3], history or {})
    return figure


def psf(kernels: Any, spatial_dims: int = 2, *, title: str = "", sources: Sources | None = None) -> Figure:
    """A PSF, several or a `Grid`, with the mean one's profiles and transfer function, and any `sources`."""
    values = _array(as_form(kernels, spatial_dims).psfs)
    mean = values.reshape(-1, *values.shape[-spatial_dims:]).mean(0)
    figure, grid = _figure(1, spatial_dims + 1 + bool(sources), title)
    if sources:
        _show_sources(figure.add_subplot(grid[-1]), sources)
    _show_psf(figure.add_subplot(grid[0]), _mosaic(kernels, spatial_dims), "PSF")
    if spatial_dims == 3:
        _show_psf(figure.add_subplot(grid[1]), mean.max(1), "From the side")
    profiles, transfer = figure.add_subplot(grid[spatial_dims - 1]), figure.add_subplot(grid[spatial_dims])
    peak = peak_of(mean)
    for axis, name in enumerate("ZYX"[-spatial_dims:]):
        line = line_through(mean, peak, axis)
        profiles.plot(np.arange(len(line)) - len(line) // 2, line / mean.max(), marker=".", label=name)
        summed = np.moveaxis(mean, axis, 0).reshape(len(line), -1).sum(1) / mean.sum()
        length = max(256, 2 * len(line))
        transfer.semilogy(np.fft.rfftfreq(length), np.abs(np.fft.rfft(summed, length)), label=name)
    profiles.set(title="Profile through the peak", xlabel="Pixels from the centre")
    transfer.set(title="Transfer function", xlabel="Cycles a pixel", ylim=(1e-4, 1.2))
    profiles.legend()
    return figure


def comparison(panels: Mapping[str, Any], *, title: str = "") -> Figure:
    """Images `(H, W)` or `(H, W, 3)` in [0, 1], side by side, each under its caption."""
    figure, grid = _figure(1, len(panels), title)
    for cell, (caption, image) in zip(grid, panels.items(), strict=True):
        _show(figure.add_subplot(cell), _array(image).clip(0, 1), caption, vmin=0, vmax=1)
    return figure
