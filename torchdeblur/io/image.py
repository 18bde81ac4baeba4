"""The record that every reader returns and every writer takes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._utils.axes import ends_in_colour
from .._utils.errors import InputError
from .lazy import LazyArray, as_lazy

AXES = "TMZCYXSQ"

# Each unit with what it measures and its size in that quantity's base unit, then its other spellings.
_UNITS: dict[str, tuple[str, float, str]] = {
    "Å": ("length", 1e-10, "angstrom å"),
    "nm": ("length", 1e-9, "nanometer nanometre"),
    "µm": ("length", 1e-6, "micrometer micrometre micron um μm \\u00b5m"),
    "mm": ("length", 1e-3, "millimeter millimetre"),
    "cm": ("length", 1e-2, "centimeter centimetre"),
    "m": ("length", 1.0, "meter metre"),
    "in": ("length", 0.0254, "inch inches"),
    "mas": ("angle", 1e-3, "milliarcsecond"),
    "arcsec": ("angle", 1.0, "arcsecond"),
    "arcmin": ("angle", 60.0, "arcminute"),
    "deg": ("angle", 3600.0, "degree"),
    "ms": ("time", 1e-3, "millisecond msec"),
    "s": ("time", 1.0, "second sec"),
    "min": ("time", 60.0, "minute"),
    "h": ("time", 3600.0, "hour hr"),
}
_SPELLINGS = {
    spelling: unit
    for unit, (_, _, others) in _UNITS.items()
    for spelling in [unit, *others.split(), *(other + "s" for other in others.split())]
}
# Other units of OME-XML and OME-Zarr, which are converted: by symbol, where case matters, and by name.
_PREFIX_NAMES = (
    "yotta zetta exa peta tera giga mega kilo hecto deca deci centi micro nano pico femto atto zepto yocto"
)
_PREFIXES = {
    symbol: (word, power)
    for symbol, word, power in zip(
        ["Y", "Z", "E", "P", "T", "G", "M", "k", "h", "da", "d", "c", "µ", "n", "p", "f", "a", "z", "y"],
        _PREFIX_NAMES.split(),
        [*range(24, 0, -3), 2, 1, -1, -2, *range(-6, -25, -3)],
        strict=True,
    )
}
_CONVERTED: dict[str, tuple[str, float]] = {
    spelling: (unit, 10.0 ** (power + shift))
    for prefix, (word, power) in _PREFIXES.items()
    for symbol, name, unit, shift in (("m", "meter", "µm", 6), ("s", "second", "s", 0))
    for spelling in (prefix + symbol, word + name)
    if spelling not in _SPELLINGS
} | {
    "thou": ("in", 1e-3),
    "li": ("in", 1 / 12),
    "pt": ("in", 1 / 72),
    "ft": ("in", 12),
    "foot": ("in", 12),
    "yd": ("in", 36),
    "yard": ("in", 36),
    "mi": ("in", 63360),
    "mile": ("in", 63360),
    "d": ("h", 24),
    "day": ("h", 24),
    "ua": ("m", 1.495978707e11),
    "ly": ("m", 9.4607e15),
    "pc": ("m", 3.0857e16),
}


class Step(NamedTuple):
    """The distance between neighbouring samples on one axis, such as `Step(0.1, "µm")`.

    Attributes:
        size: The distance.
        unit: The symbol of a unit of length, angle or time, such as "µm", "arcsec" or "s".

    Examples:
        >>> step = Step.parse("0.25", "microns")
        >>> print(step, round(step.to("nm")), step.to("arcsec"))
        0.25 µm 250 None
    """

    size: float
    unit: str

    @classmethod
    def parse(cls, size: Any, unit: Any) -> "Step | None":
        """Build a step from a file's metadata.

        Args:
            size: A number, or its text.
            unit: A unit's symbol or name, such as "um" or "microns".

        Returns:
            The step, or None if the size is not positive and finite or the unit is unknown.
        """
        name, factor = _CONVERTED.get(str(unit).strip(), (_SPELLINGS.get(str(unit).strip().lower(), ""), 1))
        try:
            return cls(float(size) * factor, name) if name and 0 < float(size) < math.inf else None
        except (TypeError, ValueError):
            return None

    @property
    def quantity(self) -> str:
        """What the unit measures: "length", "angle" or "time"."""
        return _UNITS[self.unit][0]

    @property
    def long_unit(self) -> str:
        """The unit spelled out, as in "micrometer"."""
        return _UNITS[self.unit][2].split()[0]

    def to(self, unit: str) -> float | None:
        """Convert the size to another unit.

        Args:
            unit: A unit's symbol or name.

        Returns:
            The size in that unit, or None if it measures another quantity.

        Raises:
            KeyError: The unit is unknown.
        """
        quantity, size, _ = _UNITS[_SPELLINGS[unit.lower()]]
        if quantity != self.quantity:
            return None
        return self.size * (_UNITS[self.unit][1] / size)

    def __str__(self) -> str:
        return f"{self.size:.5g} {self.unit}"


@dataclass(frozen=True, eq=False)
class Image:
    """Pixels with their axes and calibration. `np.asarray(image)` gives the pixels.

    Attributes:
        data: The pixels: a NumPy array, or a `LazyArray` after `read(path, lazy=True)`.
        axes: One letter for each axis: T time, M a mosaic's tile, Z depth, C channel, Y row, X column, Q
            unlabelled, and S, always last, for a picture's colour samples (grey and alpha, RGB, or RGB and
            alpha). Left empty, the last two axes are YX, or a last axis of 3 or 4 is colour, and the others
            are Q.
        spacing: The pixel size on each axis for which the file states one, with its unit.
        channels: The names of the channels on axis C, if it has any.
        metadata: Format-specific data that a writer preserves: a FITS header, EXIF, a colour profile, the
            TIFF variant. Under `"optics"` a microscope's file has a dictionary for each channel, with those
            of na, index, excitation and emission (nm), and pinhole (Airy units) that it states; and
            under `"modes"` how each was recorded, such as `"confocal"` or `"transmitted"`. `"white"` is
            the value of white in a photograph of over 8 bits.
        format: The format that it was read from, such as `"fits"`, `"dicom"` or `"text"`; otherwise empty.

    Raises:
        ValueError: `data` is not an array of real numbers, `axes` does not fit its shape, or a spacing is not
            a positive size in a known unit.

    Shape:
        - data: one axis for each letter of `axes`.

    Examples:
        >>> Image(np.zeros((32, 48, 3))).axes
        'YXS'
        >>> stack = Image(np.zeros((5, 2, 32, 48)), "ZCYX", {"Z": Step(0.3, "µm")}).transpose("CZYX")
        >>> print(stack.shape, stack.size("Z"), stack.size("T"), stack.spacing["Z"])
        (2, 5, 32, 48) 5 1 0.3 µm
    """

    data: Any
    axes: str = ""
    spacing: Mapping[str, Step] = field(default_factory=dict)
    channels: tuple[str, ...] = ()
    metadata: Mapping[str, Any] = field(default_factory=dict)
    format: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", _as_array(self.data))
        if self.dtype.kind not in "buif":
            raise InputError(f"an image holds real numbers; got type {self.dtype}")
        if not self.shape:
            raise InputError("an image needs at least one axis; got a single number")
        axes = self.axes.upper() or guess_axes(self.shape)
        _check_axes(axes, self.shape)
        steps = {axis: Step.parse(*step) for axis, step in self.spacing.items() if step and axis in axes}
        if None in steps.values():
            raise InputError(
                f"spacing needs positive sizes in one of {', '.join(_UNITS)}; got {self.spacing}"
            )
        named = "C" in axes and len(self.channels) == self.shape[axes.index("C")]
        object.__setattr__(self, "axes", axes)
        object.__setattr__(self, "spacing", steps)
        object.__setattr__(self, "channels", tuple(self.channels) if named or len(self.channels) == 1 else ())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the pixels."""
        return self.data.shape

    @property
    def dtype(self) -> np.dtype:
        """The type of the pixels."""
        return self.data.dtype

    @property
    def has_alpha(self) -> bool:
        """Whether the last colour sample is opacity."""
        return self.size("S") in (2, 4)

    def size(self, axis: str) -> int:
        """The length of an axis.

        Args:
            axis: Its letter.

        Returns:
            The length, or 1 if the image has no such axis.
        """
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def with_data(self, data: Any, axes: str | None = None) -> "Image":
        """Replace the pixels and keep the calibration.

        Args:
            data: The new pixels, an array or a tensor.
            axes: Their axes; by default this image's.

        Returns:
            A new image.

        Raises:
            ValueError: The axes do not fit the shape of `data`.
        """
        return replace(self, data=data, axes=self.axes if axes is None else axes)

    def transpose(self, order: str) -> "Image":
        """Reorder the axes.

        Args:
            order: Axis letters in the wanted order. It may name absent axes. Axes that it omits come first.

        Returns:
            A new image that shares the pixels.
        """
        permutation = sorted(range(len(self.axes)), key=lambda index: order.find(self.axes[index]))
        return self.with_data(self.data.transpose(permutation), "".join(self.axes[i] for i in permutation))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data, dtype) if copy else np.asarray(self.data, dtype)


def guess_axes(shape: tuple[int, ...]) -> str:
    """The axes of an array that has no labels."""
    last = "YXS" if ends_in_colour(shape) else "YX"
    return last.rjust(len(shape), "Q")[-len(shape) :]


def all_labelled(axes: str) -> str:
    """Axes for a format that has no unlabelled one: that is depth, or else time, or else tiles."""
    return axes.replace("Q", next((axis for axis in "ZT" if axis not in axes), "M"))


def _check_axes(axes: str, shape: tuple[int, ...]) -> None:
    labelled = axes.replace("Q", "")
    if len(axes) != len(shape) or not set(axes) <= set(AXES) or len(set(labelled)) != len(labelled):
        raise InputError(
            f"axes {axes!r} do not fit shape {shape}: give {len(shape)} different letters out of T (time), "
            "M (tile), Z (depth), C (channel), Y, X, S (colour) and Q (other)"
        )
    if "X" not in axes or ("Y" not in axes and len(axes) > 1):
        raise InputError(f"axes {axes!r} must include Y and X")
    if "S" in axes and (axes[-1] != "S" or shape[-1] not in (2, 3, 4)):
        raise InputError(f"colour (S) must be the last axis, with 2 to 4 samples; got {axes!r} for {shape}")


def _as_array(data: Any) -> np.ndarray | LazyArray:
    # A Zarr array, or any other chunked array, is not loaded.
    if isinstance(data, LazyArray) or hasattr(data, "chunks"):
        return as_lazy(data)
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        # NumPy has no bfloat16.
        data = (data.float() if data.is_floating_point() and data.element_size() < 4 else data).numpy()
    data = np.asarray(data)
    return data.astype(data.dtype.newbyteorder("="), copy=False)
