"""Generated colour scenes, with the hard edges, print and point lights that photographs have too few of."""

import math
import string
from importlib import resources
from typing import Any, Literal, get_args

import numpy as np
import PIL.Image
import PIL.ImageDraw
import PIL.ImageFont
import torch
from torch import Tensor
from torch.nn import functional

from .._utils.checks import one_of, whole_number
from .._utils.devices import resident
from .crops import random_crops
from .draws import Draws, Seed

SceneKind = Literal["shapes", "text", "lights"]

_LEAVES = 48
# Fonts that Matplotlib ships, and their sizes in pixels.
_FONTS = (
    "DejaVuSans",
    "DejaVuSans-Bold",
    "DejaVuSansMono",
    "DejaVuSerif",
    "STIXGeneral",
    "STIXGeneralItalic",
)
_FONT_SIZES = (16, 32)


def random_scenes(count: int, side: int, kind: SceneKind, *, seed: Seed = None, device: Any = None) -> Tensor:
    """Generate sharp colour scenes.

    Args:
        count: How many.
        side: Their height and width.
        kind: `"shapes"` for shaded ellipses and rectangles that hide each other (the dead leaves model),
            `"text"` for lines of random letters, or `"lights"` for bright points on black.
        seed: A number or a CPU generator; without one, torch's global generators are used.
        device: Where they are made.

    Returns:
        Scenes `(count, 3, side, side)` in [0, 1].

    Examples:
        >>> random_scenes(2, 32, "shapes", seed=0).shape
        torch.Size([2, 3, 32, 32])
    """
    make = {"shapes": _shapes, "text": _text, "lights": _lights}[one_of("kind", kind, get_args(SceneKind))]
    return make(Draws(seed, device), whole_number("count", count), whole_number("side", side)).clamp(0, 1)


def _shapes(draws: Draws, count: int, side: int) -> Tensor:
    """Drawn at twice the size and reduced, which smooths the edges as a sensor does."""
    each, leaves = (count, 1, 1, 1), (count, _LEAVES, 1, 1)
    axis, boxes = torch.linspace(0, 1, 2 * side, device=draws.device), draws.chance(0.4, *each)
    angles = draws.uniform(0, math.pi, *leaves) * ~(boxes & draws.chance(0.5, *each))
    # Radii follow a power law, so that the scene looks alike at every scale.
    radii = (draws.log_uniform(0.02, 0.15, *each) * draws.uniform(1e-3, 1, *leaves) ** -0.7).clamp_max(0.6)
    aspects = (1.5 * draws.uniform(0, 1, *leaves) ** 3).exp()
    rows, columns = draws.uniform(0, 1, 2, *leaves)
    down, across = axis[:, None] - rows, axis - columns
    # Each coordinate of a leaf is the sum of a column and a row, and is 1 at its edge.
    cos, sin, long, short = angles.cos(), angles.sin(), radii * aspects, radii / aspects
    terms = (down * cos / long, across * sin / long, across * cos / short, -down * sin / short)
    top, roundness = axis.new_zeros(count, 1, 2 * side, 2 * side), (~boxes).float()
    for index, (a, b, c, d) in enumerate(zip(*(term.split(1, 1) for term in terms), strict=True)):
        u, v = (a + b).square_(), (c + d).square_()
        inside = torch.maximum(u, v).addcmul_(roundness, torch.minimum(u, v)).lt_(1)
        top = torch.maximum(top, inside.mul_(index))
    tints = draws.uniform(-0.5, 0.5, count, 3, _LEAVES) * draws.uniform(0, 1, count, 1, 1) ** 2
    colours = draws.uniform(0.05, 0.95, count, 1, _LEAVES) + tints
    looks = torch.cat([colours, draws.uniform(-0.4, 0.4, count, 2, _LEAVES)], 1)
    looks = looks.gather(2, top.long().flatten(2).expand(-1, 5, -1)).unflatten(2, top.shape[2:])
    colour, slope_down, slope_across = looks.split([3, 1, 1], 1)
    scene = colour * (1 + slope_down * (axis[:, None] - 0.5) + slope_across * (axis - 0.5))
    return functional.interpolate(scene, side, mode="bicubic", antialias=True)


def _text(draws: Draws, count: int, side: int) -> Tensor:
    pages = resident(torch.zeros((), device=draws.device), _pages, max(3 * side, 384))
    chosen = torch.randint(len(pages), (count,), generator=draws.generator).tolist()
    ink = random_crops([pages[i] for i in chosen], (side, side), zoom=0.4, seed=draws.generator)[:, None]
    ink = torch.where(draws.chance(0.25, count, 1, 1, 1), 1 - ink, ink)
    light, dark = draws.uniform(-0.1, 0.1, 2, count, 3, 1, 1)
    return torch.lerp(0.88 + light, 0.15 + dark, ink)


def _pages(side: int) -> np.ndarray:
    """The ink on a page in each font and size."""
    letters, source = (
        list(4 * string.ascii_lowercase + string.printable[:74] + 30 * " "),
        np.random.default_rng(0),
    )
    pages = []
    for name in _FONTS:
        for size in _FONT_SIZES:
            file = resources.files("matplotlib") / "mpl-data" / "fonts" / "ttf" / f"{name}.ttf"
            lines = ["".join(line) for line in source.choice(letters, (side // size + 1, 3 * side // size))]
            page, font = PIL.Image.new("L", (side, side)), PIL.ImageFont.truetype(str(file), size)
            PIL.ImageDraw.Draw(page).multiline_text((0, 0), "\n".join(lines), 255, font, spacing=size / 3)
            pages.append(np.asarray(page, np.float32) / 255)
    return np.stack(pages)


def _lights(draws: Draws, count: int, side: int) -> Tensor:
    each, pixels = (count, 1, 1, 1), (count, 1, side, side)
    lit = draws.uniform(0, 1, *pixels) < draws.log_uniform(3e-4, 5e-3, *each)
    peaks = lit * 1.5 * draws.uniform(0, 1, *pixels) ** 3 * draws.uniform(0.6, 1, count, 3, side, side)
    axis = torch.arange(side, device=draws.device)
    distance = (axis[:, None] - axis) / draws.uniform(0.5, 1.5, *each)
    profile = (-distance.square() / 2).exp() * (distance.abs() < 5)
    return profile @ peaks @ profile
