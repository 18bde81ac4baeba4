"""DICOM, to read. Only pixels, their spacing and their order are taken: nothing of the patient or exam."""

import warnings
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.errors import InputError
from ..._utils.messages import warn
from ..errors import require
from ..image import Image, Step
from ..lazy import Box, by_planes, stored
from ..memory import check_fits_memory

_CENTIMETRES = 3
# The fraction by which the steps between slices may differ, since positions are stored rounded.
_UNEVEN = 0.05
# The decoder in imagecodecs for each transfer syntax that pydicom needs another package for: 12-bit JPEG,
# lossless JPEG and JPEG-LS.
_CODECS = {
    **{f"1.2.840.10008.1.2.4.{number}": "jpeg_decode" for number in (51, 57, 70)},
    **{f"1.2.840.10008.1.2.4.{number}": "jpegls_decode" for number in (80, 81)},
}


def _group(header: Any, name: str, number: int) -> Any:
    """Where a frame's attributes of one kind are. An enhanced file has them for each frame, or for all."""
    own, shared = (header.get(f"{kind}FunctionalGroupsSequence") or [] for kind in ("PerFrame", "Shared"))
    return next((group[name][0] for group in [*own[number : number + 1], *shared] if group.get(name)), header)


def _stored_frame(path: Path, header: Any, number: int) -> np.ndarray:
    pydicom, syntax = require("pydicom", "dicom"), header.file_meta.TransferSyntaxUID
    if syntax not in _CODECS:
        source = pydicom.dcmread(path) if syntax.is_deflated else path
        decoder = require("pydicom.pixels", "dicom").get_decoder(syntax)
        if not decoder.is_available:
            raise InputError(f"its pixels are compressed as {syntax.name}, which no installed decoder reads")
        return require("pydicom.pixels", "dicom").pixel_array(source, index=number)
    import imagecodecs

    count = int(header.get("NumberOfFrames") or 1)
    stream = require("pydicom.encaps", "dicom").get_frame(
        pydicom.dcmread(path).PixelData, number, number_of_frames=count
    )
    frame = getattr(imagecodecs, _CODECS[syntax])(stream).astype(f"u{header.BitsAllocated // 8}")
    if header.PixelRepresentation:
        # The sign is the highest of the stored bits.
        spare = header.BitsAllocated - header.BitsStored
        return (frame << spare).view(f"i{frame.itemsize}") >> spare
    return frame


def _frame(path: Path, number: int, window: Box) -> np.ndarray:
    pydicom, pixels = require("pydicom", "dicom"), require("pydicom.pixels", "dicom")
    # pydicom's warnings quote the header values that they dislike, and those can be a patient's.
    with warnings.catch_warnings(action="ignore"):
        header = pydicom.dcmread(path, stop_before_pixels=True)
        frame = _stored_frame(path, header, number)
        if header.PhotometricInterpretation == "PALETTE COLOR":
            return pixels.apply_color_lut(frame, header)[window]
        if header.PhotometricInterpretation == "MONOCHROME1":
            frame = ~frame if frame.dtype.kind == "i" else 2**header.BitsStored - 1 - frame
        scale = _group(header, "PixelValueTransformationSequence", number)
        changes = (
            (scale.get("RescaleSlope") or 1) != 1
            or scale.get("RescaleIntercept")
            or scale.get("ModalityLUTSequence")
        )
        # An enhanced file's frames all get one type, though only some may be rescaled.
        if changes or scale is not header:
            frame = pixels.apply_modality_lut(frame, scale).astype(np.float32)
        if dose := header.get("DoseGridScaling"):
            frame = (frame * float(dose)).astype(np.float32)
    return frame[window]


def _spacing(header: Any) -> dict[str, Any]:
    measures = _group(header, "PixelMeasuresSequence", 0)
    spacing = {"T": Step.parse(header.get("FrameTime"), "ms")}
    spacing["Z"] = Step.parse(
        measures.get("SpacingBetweenSlices") or header.get("SpacingBetweenSlices"), "mm"
    )
    if None not in (places := [_position(header, number) for number in (0, 1)]):
        spacing["Z"] = Step.parse(np.ptp(np.array(places, float)), "mm") or spacing["Z"]
    if np.size(sizes := measures.get("PixelSpacing") or header.get("ImagerPixelSpacing")) == 2:
        spacing["Y"], spacing["X"] = (Step.parse(size, "mm") for size in sizes)
    for region in header.get("SequenceOfUltrasoundRegions") or []:
        if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES:
            spacing.setdefault("Y", Step.parse(region.get("PhysicalDeltaY"), "cm"))
            spacing.setdefault("X", Step.parse(region.get("PhysicalDeltaX"), "cm"))
    return spacing


def _position(header: Any, number: int) -> float | None:
    """How far a frame lies along its own normal, in millimetres."""
    corner = _group(header, "PlanePositionSequence", number).get("ImagePositionPatient")
    axes = _group(header, "PlaneOrientationSequence", number).get("ImageOrientationPatient")
    if np.size(corner) != 3 or np.size(axes) != 6:
        return None
    return float(np.cross(*np.array(axes, float).reshape(2, 3)) @ np.array(corner, float))


def _is_uneven(header: Any, frames: int) -> bool:
    """Whether the frames state their positions, and the steps between those differ."""
    places = [_position(header, number) for number in range(frames)]
    if frames < 3 or None in places:
        return False
    steps = np.diff(np.array(places, float))
    return bool(np.ptp(steps) > _UNEVEN * np.abs(steps).max())


def read(path: Path, part: int | str | None) -> Image:
    """Read one frame or a cine loop, colour as RGB."""
    pydicom = require("pydicom", "dicom")
    with warnings.catch_warnings(action="ignore"):
        try:
            header = pydicom.dcmread(path, stop_before_pixels=True)
        except pydicom.errors.InvalidDicomError:
            raise InputError("it is not a DICOM file") from None
        if "Rows" not in header:
            raise InputError("it holds no image, or is cut off")
        frames, spacing = int(header.get("NumberOfFrames") or 1), _spacing(header)
        check_fits_memory((header.Rows, header.Columns), 8)
        leading = "Z" if header.get("Modality") in ("CT", "MR", "PT") else "T"
        # A series is told apart by a checksum, so that its identifier goes no further.
        series, number = (
            zlib.crc32(str(header.get("SeriesInstanceUID")).encode()),
            header.get("InstanceNumber"),
        )
        place = {"series": series, "position": _position(header, 0), "number": number and int(number)}
        uneven = leading == "Z" and _is_uneven(header, frames)
    if uneven:
        warn(f"the frames of {path} are not evenly spaced slices in order; they were read as stored")
    # The last frame gives the shape and type, and shows at once whether the file is whole.
    last = _frame(path, frames - 1, ())
    axes = "YXS"[: last.ndim]
    if frames == 1:
        return Image(last, axes, spacing, metadata={"slice": place})
    read_box = partial(by_planes, partial(_frame, path.resolve()), (frames,))
    return Image(stored(path, (frames, *last.shape), last.dtype, read_box), leading + axes, spacing)
