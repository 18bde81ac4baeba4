"""Measures of image quality."""

from .fidelity import bsnr, isnr, psnr, rmse, snr, ssim

__all__ = ["bsnr", "isnr", "psnr", "rmse", "snr", "ssim"]
