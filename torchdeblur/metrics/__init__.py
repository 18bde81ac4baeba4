"""Measures of image quality."""

from .alignment import aligned_psnr
from .fidelity import bsnr, isnr, psnr, rmse, snr, ssim
from .interference import psir, sir, sir_inf
from .ultrasound import contrast_to_noise, speckle_width

__all__ = [
    "aligned_psnr",
    "bsnr",
    "contrast_to_noise",
    "isnr",
    "psir",
    "psnr",
    "rmse",
    "sir",
    "sir_inf",
    "snr",
    "speckle_width",
    "ssim",
]
