"""Quasi maximum likelihood blind deconvolution."""

from .solver import QML

__all__ = ["QML"]
