"""Blurred and noisy images with a known truth."""

from .camera import blur, gaussian_noise, poisson_noise, visible

__all__ = ["blur", "gaussian_noise", "poisson_noise", "visible"]
