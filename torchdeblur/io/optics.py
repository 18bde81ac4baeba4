"""What a microscope's file says of its optics, in one form for all formats."""

import math
import re
from collections.abc import Sequence
from typing import Any

from .image import Image

# The refractive index of each immersion medium, by how it is named. Silicone is an oil too, so it is first.
_MEDIA = {"sil": 1.406, "oil": 1.515, r"wat|wi?\b": 1.333, "gly": 1.46, "air|dry": 1.0}
# A pinhole outside this range of Airy units was given at another magnification than the objective's.
_PLAUSIBLE_PINHOLE = (0.1, 20)
_PLAUSIBLE_NANOMETRES = (150, 2500)
# How a channel was recorded, by the words that OME, Zeiss, Leica and Nikon use. The first match holds.
_MODES = {
    "transmitted": r"transmit|brightfield|phase|\bdic\b|dicontrast|\btld\b",
    "deconvolved": "deconvol",
    "twophoton": "multiphoton|nonlinear",
    "lightsheet": "spim|lightsheet",
    "confocal": "confocal|structuredillumination|apotome",
    "widefield": "widefield",
}


def stated(value: Any) -> float | None:
    """A positive number from a header, where zero or a blank means that it is not known."""
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None


def channel_optics(
    *,
    na: Any = None,
    index: Any = None,
    medium: str | None = None,
    excitation: Any = None,
    emission: Any = None,
    pinhole: Any = None,
    pinhole_micrometres: Any = None,
    magnification: Any = None,
) -> dict[str, float]:
    """One entry of `Image.metadata["optics"]`, without what is unknown or impossible.

    Its keys are na, index, excitation and emission in nanometres, and pinhole in Airy units. `medium` is any
    text that may name the immersion. A pinhole in micrometres lies in the objective's own image plane.
    """
    found = {"na": stated(na), "index": stated(index), "pinhole": stated(pinhole)}
    for name, value in (("excitation", stated(excitation)), ("emission", stated(emission))):
        found[name] = _within(value, _PLAUSIBLE_NANOMETRES)
    named = next(
        (n for name, n in _MEDIA.items() if re.search(f"(?i)(?<![a-z])({name})", medium or "")), None
    )
    # Many files leave the index at 1 whatever the objective.
    found["index"] = next((n for n in (found["index"], named) if n and n > (found["na"] or 0)), None)
    diameter, scale = stated(pinhole_micrometres), stated(magnification)
    if not found["pinhole"] and diameter and scale and found["na"] and found["emission"]:
        airy_units = 1000 * diameter / scale / (1.22 * found["emission"] / found["na"])
        found["pinhole"] = _within(airy_units, _PLAUSIBLE_PINHOLE)
    return {name: value for name, value in found.items() if value}


def mode_of(*words: str | None) -> str:
    """One entry of `Image.metadata["modes"]`, from what a file says of a channel; empty if unknown."""
    text = " ".join(filter(None, words)).lower()
    return next((mode for mode, pattern in _MODES.items() if re.search(pattern, text)), "")


def exciting_laser(lines: Sequence[float], emission: float) -> float | None:
    """Of the lasers that are on, the nearest below the emission; or else an infrared one, for two photons."""
    below, above = [n for n in lines if n < emission], [n for n in lines if n > max(emission, 680)]
    return max(below) if below else min(above, default=None)


def stored_optics(image: Image) -> list[dict[str, Any]]:
    """Each channel's optics and mode, for an output to keep as JSON; nothing if none is known."""
    optics, modes = (image.metadata.get(key, ()) for key in ("optics", "modes"))
    if len(optics) != image.size("C") or not any(optics):
        return []
    modes = modes if len(modes) == len(optics) else [""] * len(optics)
    return [
        {key: float(n) for key, n in one.items()} | {"mode": mode}
        for one, mode in zip(optics, modes, strict=True)
    ]


def restored_optics(channels: list[dict[str, Any]]) -> dict[str, Any]:
    """The metadata that `stored_optics` came from."""
    optics = tuple({key: float(n) for key, n in one.items() if key != "mode"} for one in channels)
    return {"optics": optics, "modes": tuple(str(one.get("mode")) for one in channels)} if channels else {}


def _within(value: float | None, limits: tuple[float, float]) -> float | None:
    return value if value and limits[0] <= value <= limits[1] else None
