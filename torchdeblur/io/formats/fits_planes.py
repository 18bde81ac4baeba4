"""The extensions of a FITS file that describe an image's noise, and coordinates on a finer grid."""

import re
from typing import Any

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


def companions(hdus: Any, index: int) -> dict[str, int]:
    """By name, the extensions of an image's own shape and version that describe it."""
    image = hdus[index]
    return {
        _UTYPES.get(hdu.header.get("UTYPE"), hdu.name): number
        for number, hdu in enumerate(hdus)
        if image.name not in KINDS
        and hdu.name in KINDS
        and hdu.is_image
        and (hdu.shape, hdu.ver) == (image.shape, image.ver)
    }


def refined(header: Any, factors: tuple[int, int]) -> Any | None:
    """A header for pixels that are divided across and down; `None` if its distortion is a table."""
    if any(re.match("CPDIS|D2IM", key) for key in header):
        return None
    header, by = header.copy(), dict(zip("12", factors, strict=True))
    for version in {key[6:] for key in header if re.fullmatch("CRPIX[12][A-Z]?", key)}:
        # With CDELT, a PC matrix mixes the axes before they are scaled, so it takes the ratio of the factors.
        has_matrix = any(f"CD{i}_{j}{version}" in header for i in "12" for j in "12")
        for axis, factor in by.items():
            header[f"CRPIX{axis}{version}"] = (header.get(f"CRPIX{axis}{version}", 0) - 0.5) * factor + 0.5
            if not has_matrix:
                header[f"CDELT{axis}{version}"] = header.get(f"CDELT{axis}{version}", 1) / factor
    for key in list(header):
        if match := re.fullmatch("(CD|PC)([12])_([12])[A-Z]?", key):
            header[key] *= (by[match[2]] if match[1] == "PC" else 1) / by[match[3]]
        elif match := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", key):
            header[key] *= factors[match[1] == "B"] / (
                factors[0] ** int(match[2]) * factors[1] ** int(match[3])
            )
        elif key in SCALE_KEYWORDS and isinstance(header[key], int | float):
            header[key] /= factors[0]
    return header
