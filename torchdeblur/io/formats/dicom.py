"""DICOM, to read. Only pixels and their spacing are taken: nothing about the patient or the exam."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import require
from ..image import Image, Step
from ..lazy import Box, by_planes, stored
from ..memory import check_fits_memory

_CENTIMETRES = 3


def _frame(path: Path, number: int, window: Box) -> np.ndarray:
    pydicom, pixels = require("pydicom", "dicom"), require("pydicom.pixels", "dicom")
    # pydicom's warnings quote the header values that they dislike, and those can be a patient's.
    with warnings.catch_warnings(action="ignore"):
        header = pydicom.dcmread(path, stop_before_pixels=True)
        source = pydicom.dcmread(path) if header.file_meta.TransferSyntaxUID.is_deflated else path
        frame = pixels.pixel_array(source, index=number)
        if header.PhotometricInterpretation == "PALETTE COLOR":
            frame = pixels.apply_color_lut(frame, header)
        elif (header.get("RescaleSlope") or 1) != 1 or header.get("RescaleIntercept"):
            frame = pixels.apply_modality_lut(frame, header).astype(np.float32)
        elif header.PhotometricInterpretation == "MONOCHROME1":
            frame = ~frame if frame.dtype.kind == "i" else 2**header.BitsStored - 1 - frame
    return frame[window]


def _spacing(header: Any) -> dict[str, Any]:
    spacing = {"T": Step.parse(header.get("FrameTime"), "ms")}
    spacing["Z"] = Step.parse(header.get("SpacingBetweenSlices"), "mm")
    if np.size(header.get("PixelSpacing")) == 2:
        spacing["Y"], spacing["X"] = (Step.parse(size, "mm") for size in header.PixelSpacing)
    for region in header.get("SequenceOfUltrasoundRegions") or []:
        if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES:
            spacing.setdefault("Y", Step.parse(region.get("PhysicalDeltaY"), "cm"))
            spacing.setdefault("X", Step.parse(region.get("PhysicalDeltaX"), "cm"))
    return spacing


def read(path: Path, part: int | str | None) -> Image:
    """Read one frame or a cine loop, colour as RGB."""
    pydicom = require("pydicom", "dicom")
    with warnings.catch_warnings(action="ignore"):
        try:
            header = pydicom.dcmread(path, stop_before_pixels=True)
        except pydicom.errors.InvalidDicomError:
            raise ValueError("it is not a DICOM file") from None
        if "Rows" not in header:
            raise ValueError("it holds no image, or is cut off")
        frames, spacing = int(header.get("NumberOfFrames") or 1), _spacing(header)
        check_fits_memory((header.Rows, header.Columns), 8)
        leading = "Z" if header.get("Modality") in ("CT", "MR", "PT") else "T"
    # The last frame gives the shape and type, and shows at once whether the file is whole.
    last = _frame(path, frames - 1, ())
    axes = "YXS"[: last.ndim]
    if frames == 1:
        return Image(last, axes, spacing)
    read_box = partial(by_planes, partial(_frame, path.resolve()), (frames,))
    return Image(stored(path, (frames, *last.shape), last.dtype, read_box), leading + axes, spacing)
