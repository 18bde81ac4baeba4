"""What the noise rule chooses between, and what it tells apart. A checkpoint depends on these."""

from typing import Literal, get_args

# Solvers of one family respond alike to a noise level. The last three find their own PSF, and take
# none: QML's filter, blind Richardson-Lucy, and QML with a model of the blur.
Family = Literal[
    "linear",
    "variational",
    "wavelet",
    "network",
    "camera",
    "poisson",
    "filtered",
    "beam",
    "inverse",
    "refined",
    "fitted",
]
FAMILIES: tuple[Family, ...] = get_args(Family)

# The ladder of noise that is added, in quadrature, to what a high-pass filter measures. It is in standard
# deviations of the data, and its first rung leaves the measurement as it is.
EXCESS = (0.0, *(0.002 * 2**rung for rung in range(10)))
# The fractions of the solver's change that may be applied. The last one hands the input back.
STRENGTHS = (1.0, 0.8, 0.6, 0.4, 0.2, 0.0)

# Why data may have little to gain.
CAUSES = {
    "none": "the data hold little detail above their noise",
    "wide": "the PSF may be too wide, or the data sharpened already",
    "psf": "the PSF may be turned, of the wrong shape, or right for only a part of the frame",
    "noise": "the noise may not be white, as after compression, resampling or filtering",
    "foreign": "something may not have passed through the PSF, such as a caption or clipped lights",
}
# The cause of data that look sharper than their PSF allows.
TOO_WIDE = list(CAUSES).index("wide")
