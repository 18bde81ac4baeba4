"""An approximate PSF, refined together with the image."""

from .solver import BlindRichardsonLucy

__all__ = ["BlindRichardsonLucy"]
