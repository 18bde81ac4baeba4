"""Measures of image quality."""

from .alignment import aligned_psnr
from .fidelity import bsnr, isnr, psnr, rmse, snr, ssim
from .interference import psir, sir, sir_inf
from .resolution import closest_pair, point_width
from .ultrasound import contrast_to_noise, gcnr, speckle_width

__all__ = [
    "aligned_psnr",
    "bsnr",
    "closest_pair",
    "contrast_to_noise",
    "gcnr",
    "isnr",
    "point_width",
    "psir",
    "psnr",
    "rmse",
    "sir",
    "sir_inf",
    "snr",
    "speckle_width",
    "ssim",
]
