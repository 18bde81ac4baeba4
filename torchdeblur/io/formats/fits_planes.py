"""The extensions of a FITS file that describe an image's noise, and its header on a finer grid."""

import math
import re
import warnings
from typing import Any

import numpy as np

from ..errors import require

# What an extension holds, by its name.
KINDS = {
    **dict.fromkeys(("VAR", "VARIANCE", "STAT"), "variance"),
    **dict.fromkeys(("ERR", "ERROR", "SIGMA", "RMS", "UNCERT"), "deviation"),
    **dict.fromkeys(("IVAR", "INVVAR"), "inverse"),
    **dict.fromkeys(("WHT", "WEIGHT"), "weight"),
    **dict.fromkeys(("DQ", "MASK", "QUALITY", "FLAGS"), "quality"),
}
# Where files without coordinates, PSFs above all, state their arcseconds per pixel.
SCALE_KEYWORDS = ("PIXSCALE", "PIXELSCL", "SECPIX", "PIXSCAL", "PIXSCAL1", "SECPIX1")
# astropy's CCDData calls every kind UNCERT, and says which it is in UTYPE.
_UTYPES = {"VarianceUncertainty": "VAR", "InverseVariance": "IVAR"}
# Rubin's and HSC's planes that mean a wrong value. The others mark detections, edges and a coadd's history.
_LSST_BAD = ("BAD", "SAT", "CR", "NO_DATA", "UNMASKEDNAN")
# Units of surface brightness, which a finer pixel shares with the coarse one.
_PER_AREA = re.compile(r"(?<![a-z])(sr|ster\w*|arcsec|arcmin|deg|beam)|^\s*[mu]?K(_\w+)?\b", re.IGNORECASE)
# The power of a pixel's width and of its height in what these cards state.
_POWERS = {
    **dict.fromkeys((*SCALE_KEYWORDS, "XPIXELSZ", "XPIXSZ", "PXSCAL1"), (1, 0)),
    **dict.fromkeys(("PIXSCAL2", "SECPIX2", "YPIXELSZ", "YPIXSZ", "PXSCAL2"), (0, 1)),
    **dict.fromkeys(("PIXAR_SR", "PIXAR_A2", "PHOTFLAM", "PHOTFNU", "PHTFLAM1", "PHTFLAM2"), (1, 1)),
    **dict.fromkeys(("FLUXMAG0", "FLUXMAG0ERR"), (-1, -1)),
    "CNPIX1": (-1, 0),
    "CNPIX2": (0, -1),
}
# The magnitude of one count. HST's PHOTZPT is a constant of its system, and is not among them.
_ZERO_POINTS = ("MAGZERO", "MAGZP", "MAGZPT", "ZP", "ZPT", "ZEROPT", "ZEROPNT", "ZPAB", "PHOTZP", "ABMAG")


def name_of(header: Any) -> str:
    """An extension's name. Older Rubin and HSC files give it as EXTTYPE."""
    return str(header.get("EXTNAME") or header.get("EXTTYPE", "")).strip().upper()


def companions(hdus: Any, index: int) -> dict[str, int]:
    """By name, the extensions of an image's own shape and version that describe it."""
    image = hdus[index]
    return {
        _UTYPES.get(hdu.header.get("UTYPE"), name_of(hdu.header)): number
        for number, hdu in enumerate(hdus)
        if name_of(image.header) not in KINDS
        and name_of(hdu.header) in KINDS
        and hdu.is_image
        and (hdu.shape, hdu.ver) == (image.shape, image.ver)
    }


def bad_bits(*headers: Any) -> int | None:
    """The bits of a quality plane that its instrument calls bad, by the first header that tells."""
    for header in headers:
        if any(key.startswith("MP_") for key in header):
            return sum(1 << header[f"MP_{name}"] for name in _LSST_BAD if f"MP_{name}" in header)
        if str(header.get("TELESCOP")).strip().upper() in ("JWST", "ROMAN"):
            # DO_NOT_USE. A ramp that saturated or jumped still has a good slope unless this is set too.
            return 1
        if isinstance(serious := header.get("SDQFLAGS"), int):
            return serious
    return None


def has_bits(bits: int, flags: np.ndarray) -> np.ndarray:
    """True where any of these bits is set."""
    return np.nan_to_num(flags, nan=-1).astype(np.int64) & bits != 0


def refined(header: Any, factors: tuple[int, int]) -> Any | None:
    """A header for pixels that are divided across and down and keep their values.

    It is `None` if its distortion is a table, or if astropy finds that its coordinates have moved.
    """
    if any(re.match("CPDIS|D2IM", key) for key in header):
        return None
    fine, area = header.copy(), math.prod(factors)
    with warnings.catch_warnings(action="ignore"):
        _refine_coordinates(fine, dict(zip("12", factors, strict=True)))
        for key in set(fine) & {*_POWERS, *_ZERO_POINTS}:
            if not isinstance(fine[key], int | float):
                continue
            across, down = _POWERS.get(key, (0, 0))
            fine[key] *= factors[0] ** -across * factors[1] ** -down
            fine[key] += 2.5 * math.log10(area) if key in _ZERO_POINTS else 0
        if (unit := fine.get("BUNIT")) and not _PER_AREA.search(str(unit)):
            fine["BUNIT"] = f"{1 / area:.10g} {unit}"
        return fine if _agree(header, fine, factors) else None


def _refine_coordinates(header: Any, by: dict[str, int]) -> None:
    def moved(position: float, axis: str) -> float:
        return (position - 0.5) * by[axis] + 0.5

    for version in {key[6:] for key in header if re.fullmatch("(CRPIX|CDELT|CRVAL)[12][A-Z]?", key)}:
        matrices = {key[:2] for key in header if re.fullmatch(rf"(CD|PC)(\d_\d{version}|00\d00\d)", key)}
        for axis, factor in by.items():
            header[f"CRPIX{axis}{version}"] = moved(header.get(f"CRPIX{axis}{version}", 0), axis)
            if matrices != {"CD"} or f"CDELT{axis}{version}" in header:
                header[f"CDELT{axis}{version}"] = header.get(f"CDELT{axis}{version}", 1) / factor
    # IRAF's map from the detector's pixels to the image's.
    for axis in by if any(re.match("LT[VM][12]", key) for key in header) else ():
        header[f"LTV{axis}"] = moved(header.get(f"LTV{axis}", 0), axis)
        header.setdefault(f"LTM{axis}_{axis}", 1.0)
    for key in list(header):
        if match := re.fullmatch(r"(CD|PC|LTM)(?:00)?(\d)(?:_|00)(\d)[A-Z]?", key):
            # With CDELT, a PC matrix mixes the axes before they are scaled, so it takes the factors' ratio.
            row, column = by.get(match[2], 1), by.get(match[3], 1)
            header[key] *= {"CD": 1 / column, "PC": row / column, "LTM": row}[match[1]]
        elif match := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", key):
            own = by["1" if match[1] == "A" else "2"]
            header[key] *= own / (by["1"] ** int(match[2]) * by["2"] ** int(match[3]))
        elif key in ("DATASEC", "TRIMSEC", "BIASSEC"):
            header[key] = _refined_section(str(header[key]), by["1"], by["2"])


def _refined_section(text: str, across: int, down: int) -> str:
    if not (match := re.fullmatch(r"\[(\d+):(\d+),\s*(\d+):(\d+)\]", text.strip())):
        return text
    left, right, bottom, top = map(int, match.groups())
    return f"[{across * (left - 1) + 1}:{across * right},{down * (bottom - 1) + 1}:{down * top}]"


def _agree(coarse: Any, fine: Any, factors: tuple[int, int]) -> bool:
    """Whether the corners of the image lie at the same places on the sky, to a hundredth of a pixel."""
    wcs = require("astropy.wcs", "fits")
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * [coarse.get(f"NAXIS{n}", 100) for n in "12"] - 0.5
    try:
        before, after = (wcs.WCS(one, naxis=2) for one in (coarse, fine))
    except Exception:
        # Coordinates that astropy rejects cannot be checked.
        return True
    if not before.has_celestial:
        return True
    expected, found = (
        before.all_pix2world(corners, 0),
        after.all_pix2world((corners + 0.5) * factors - 0.5, 0),
    )
    pixel = np.abs(before.all_pix2world(corners + 1, 0) - expected).max(1, keepdims=True)
    return not (np.abs(found - expected) > 0.01 * pixel).any()
