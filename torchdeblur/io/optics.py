"""What a microscope's file says of its optics, in one form for all formats."""

import math
from typing import Any

# The refractive index of each immersion medium, by how its name starts. Silicone is an oil too, so it is
# first.
_MEDIA = {"sil": 1.406, "oil": 1.515, "wat": 1.333, "gly": 1.46, "air": 1.0, "dry": 1.0}
# A pinhole outside this range of Airy units was given at another magnification than the objective's.
_PLAUSIBLE_PINHOLE = (0.1, 10)
_PLAUSIBLE_NANOMETRES = (150, 2500)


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
    words = (medium or "").lower().replace(",", " ").split()
    named = next((n for start, n in _MEDIA.items() if any(word.startswith(start) for word in words)), None)
    # Many files leave the index at 1 whatever the objective.
    found["index"] = next((n for n in (found["index"], named) if n and n > (found["na"] or 0)), None)
    diameter, scale = stated(pinhole_micrometres), stated(magnification)
    if not found["pinhole"] and diameter and scale and found["na"] and found["emission"]:
        airy_units = 1000 * diameter / scale / (1.22 * found["emission"] / found["na"])
        found["pinhole"] = _within(airy_units, _PLAUSIBLE_PINHOLE)
    return {name: value for name, value in found.items() if value}


def _within(value: float | None, limits: tuple[float, float]) -> float | None:
    return value if value and limits[0] <= value <= limits[1] else None
