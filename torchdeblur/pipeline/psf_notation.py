"""PSF models as they are written in text, such as `gaussian:2`. This needs no torch."""

import math
import re
from typing import NamedTuple

from .._utils.errors import InputError

# Each model with how it is written, and the least and most numbers that it takes.
MODELS = {
    "gaussian": ("gaussian:SIGMA, gaussian:Y,X or gaussian:Z,Y,X", 1, 3),
    "disk": ("disk:RADIUS", 1, 3),
    "box": ("box:SIDE", 1, 3),
    "motion": ("motion:LENGTH,DEGREES", 1, 2),
    "lorentzian": ("lorentzian:GAMMA", 1, 3),
    "moffat": ("moffat:FWHM,BETA", 1, 2),
    "airy": ("airy:RADIUS", 1, 1),
}
# Each microscope with its numbers in order. Any may be given by name, or left for the image's file to state.
MICROSCOPES = {
    "widefield": ("na", "emission", "index"),
    "confocal": ("na", "excitation", "emission", "index", "pinhole"),
    "twophoton": ("na", "excitation", "index"),
    "lightsheet": ("na", "emission", "index", "thickness"),
}
FORMS = (
    "; ".join(form for form, _, _ in MODELS.values())
    + ". A width is in pixels, or has a unit, and may be a full width at half maximum: gaussian:fwhm=0.25um. "
    + "; ".join(f"{name}:{','.join(keys).upper()}" for name, keys in MICROSCOPES.items())
    + ", with wavelengths in nm, the pinhole in Airy units and the sheet's thickness in micrometres. "
    "What the image's file states may be left out: widefield, or confocal:pinhole=1"
)

_WORD = re.compile(r"(?:([a-z]+)\s*=)?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\W\d]*)")


class Word(NamedTuple):
    """A number in a model, with the name before it and the unit after it; either may be empty."""

    key: str
    value: float
    unit: str


def model_name(text: str) -> str:
    """The name that a model's text starts with."""
    return (
        text.partition(":")[0]
        .lower()
        .replace("light_sheet", "lightsheet")
        .replace("light-sheet", "lightsheet")
        .replace("two-photon", "twophoton")
    )


def looks_like_model(text: str) -> bool:
    """Whether a text is meant as a model, perhaps a misspelt one, and not as a path."""
    name = model_name(text)
    return name in MODELS | MICROSCOPES or (":" in text and len(name) > 1 and name.isalpha())


def parse_words(text: str) -> list[Word]:
    """Finite numbers between commas; none, if anything else is there."""
    matches = [_WORD.fullmatch(word.strip()) for word in text.lower().split(",")]
    words = [Word(match[1] or "", float(match[2]), match[3]) for match in matches if match]
    return words if len(words) == len(matches) and all(math.isfinite(word.value) for word in words) else []


def parse_model(text: str) -> tuple[str, list[Word]]:
    """A model's name and numbers. Each of a microscope's gets its name."""
    name, rest = model_name(text), text.lower().partition(":")[2]
    if name not in MODELS | MICROSCOPES:
        names = ", ".join(MODELS | MICROSCOPES)
        raise InputError(f"{text} is no PSF model; the models are {names}, as in gaussian:2")
    words = parse_words(rest)
    valid = bool(words) or not rest
    if name in MODELS:
        form, least, most = MODELS[name]
        keys = [word.key for word in words]
        valid = valid and least <= len(words) <= most and (not any(keys) or keys[0] == "fwhm")
        valid = valid and set(keys) <= {"", "fwhm"}
    else:
        order = MICROSCOPES[name]
        form = f"{name}:{','.join(order).upper()}, or with names, as in {name}:na=1.4"
        valid = valid and len(words) <= len(order)
        words = [word._replace(key=word.key or key) for word, key in zip(words, order, strict=False)]
        valid = valid and len({word.key for word in words} & set(order)) == len(words)
    if not valid:
        raise InputError(f"the PSF {text} must be written {form}")
    return name, words
