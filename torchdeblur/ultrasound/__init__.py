"""Deconvolution of beamformed RF and IQ data, and their display. This is not a medical device."""

from .deconvolution import EchoDeconvolution
from .display import bmode
from .signals import to_iq
from .wires import psf_from_wire

__all__ = ["EchoDeconvolution", "bmode", "psf_from_wire", "to_iq"]
