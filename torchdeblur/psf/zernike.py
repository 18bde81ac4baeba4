"""Zernike polynomials on the unit disk, in Noll's order and with a mean square of 1."""

import math

import numpy as np

NAMES = {
    2: "tilt in x",
    3: "tilt in y",
    4: "defocus",
    5: "oblique astigmatism",
    6: "astigmatism",
    7: "coma in y",
    8: "coma in x",
    9: "trefoil in y",
    10: "trefoil in x",
    11: "spherical",
    22: "secondary spherical",
}


def orders(index: int) -> tuple[int, int]:
    """The radial and azimuthal order of a term. The second is negative for a sine."""
    radial = (math.isqrt(8 * index - 7) - 1) // 2
    place = index - radial * (radial + 1) // 2
    azimuthal = place - (place + radial) % 2
    return radial, -azimuthal if index % 2 else azimuthal


def polynomial(index: int, radius: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """A term at polar coordinates that broadcast together."""
    from scipy import special

    radial, azimuthal = orders(index)
    turns = abs(azimuthal)
    profile = radius**turns * special.eval_jacobi((radial - turns) // 2, 0, turns, 2 * radius**2 - 1)
    wave = np.sin(turns * angle) if azimuthal < 0 else np.cos(turns * angle)
    return math.sqrt((radial + 1) * (2 if turns else 1)) * profile * wave
