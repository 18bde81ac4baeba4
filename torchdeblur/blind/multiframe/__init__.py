"""Blind deconvolution from several frames of one scene."""

from .solver import BurstResult, MultiFrameBlind
from .video import VideoDeblur

__all__ = ["BurstResult", "MultiFrameBlind", "VideoDeblur"]
