"""A table of numbers as people type it or a spreadsheet saves it: the usual form of a small PSF."""

import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._utils.errors import InputError
from ..encoding import decode
from ..image import Image

_MOST_BYTES = 2**28
# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|//|^\s*%).*")
_ASSIGNMENT = re.compile(r"^\s*(\w+\s*=\s*)?(\w+\.)?(array|tensor)?\(?(?=\[)")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|nan|inf)", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines, without comments and without the brackets of Python and MATLAB."""
    # No-break and thin spaces inside a number group its thousands.
    text = re.sub(r"(?<=\d)[\u00a0\u202f\u2009'’](?=\d{3}(?!\d))", "", text)
    text = unicodedata.normalize("NFKC", text).translate(
        {0x2212: "-", 0x2013: "-", 0x1A: "", 0xFEFF: "", 0x200B: ""}
    )
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        line = _ASSIGNMENT.sub("", _COMMENT.sub("", line))
        rows = (
            re.split(r"\]\s*,?\s*\[|;", line) if "[" in text and re.search(r"\[\s*[-+.\d]", text) else [line]
        )
        if len(rows) > 1 or re.search(r"^\s*\[|\]\W*$", line):
            rows = [re.sub(r"[][()]", " ", row) for row in rows]
        lines += [(number, row) for row in rows if re.search(r"\w", row)]
    return lines


def _words(line: str) -> list[str]:
    return [word for word in re.split(r"""[\s,;|"'/%]+""", line) if word]


def _looks_numeric(line: str) -> bool:
    words = _words(line)
    return 2 * sum(bool(_NUMBER.fullmatch(word) or re.fullmatch(r"[-+\d.]+", word)) for word in words) > len(
        words
    )


def _separator(lines: list[str]) -> str:
    """The pattern between cells. A comma is one only where nothing else does the job."""
    inner = [line.strip(" \t;|") for line in lines]
    for mark in ";|\t":
        if any(mark in line for line in inner):
            return r"[ ]*\t[ ]*" if mark == "\t" else re.escape(mark)
    words = [word.strip("\"'") for line in inner for word in line.split()]
    spaced = any(len(line.split()) > 1 for line in inner)
    if "," not in "".join(words) or (
        spaced and all("," not in w or _DECIMAL_COMMA.fullmatch(w) or _GROUPED.fullmatch(w) for w in words)
    ):
        return r"\s+"
    if len(words) > 2 and not spaced and all(_DECIMAL_COMMA.fullmatch(word) for word in words):
        raise InputError(
            f"{words[0]!r} could be two columns or one number with a decimal comma; "
            "use decimal points, or semicolons between the columns"
        )
    return r',(?=(?:[^"]*"[^"]*")*[^"]*$)' if '"' in "".join(lines) else ","


def _commas_are_decimal(rows: list[_Row]) -> bool:
    with_comma = [(row.line, cell) for row in rows for cell in row.cells if "," in cell]
    if not all(_GROUPED.fullmatch(cell) for _, cell in with_comma):
        return True
    certain = any(cell.count(",") > 1 or "." in cell for _, cell in with_comma)
    if with_comma and not certain and not any("." in cell for row in rows for cell in row.cells):
        line, cell = with_comma[0]
        raise InputError(
            f"line {line}: {cell!r} could have a decimal comma or a thousands separator; "
            f"write {cell.replace(',', '.')} or {cell.replace(',', '')}"
        )
    return False


def _number(cell: str, decimal_comma: bool, line: int) -> float:
    text = cell.replace(",", "")
    if decimal_comma:
        grouped = re.fullmatch(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", cell)
        text = (cell.replace(".", "") if grouped else cell).replace(",", ".")
    text, scale = (text[:-1].strip(), 100) if text.endswith("%") else (text, 1)
    parts = text.split("/")
    if len(parts) > 2 or not all(map(_NUMBER.fullmatch, parts)):
        raise InputError(
            f"line {line}: {cell!r} is not a number" if cell else f"line {line} has an empty cell"
        )
    top, *bottom = (float(part.lower().replace("d", "e")) for part in parts)
    return top / (math.prod(bottom) or math.nan) / scale


def _are_labels(cells: list[str]) -> bool:
    """Whether cells count up by one, as the numbers of rows or columns do."""
    numbers = [int(cell) for cell in cells if re.fullmatch(r"-?\d+", cell)]
    return len(numbers) == len(cells) > 1 and numbers == list(range(numbers[0], numbers[0] + len(cells)))


def _could_be_row(cells: list[str], width: int) -> bool:
    """Whether a line next to the table is a row with a mistake in it, which must not pass for a title."""
    numeric = [_looks_numeric(cell) for cell in cells]
    return len(cells) == width and (numeric[0] or 2 * sum(numeric) >= width)


def _without_labels(rows: list[_Row], heading: list[str]) -> list[_Row]:
    """Drop empty margins, and the column numbers and row numbers that a data frame writes."""
    width = max(len(row.cells) for row in rows)
    used = [n for n in range(width) if any(row.cells[n : n + 1] not in ([], [""]) for row in rows)]
    rows = [_Row(row.line, row.cells[used[0] : used[-1] + 1]) for row in rows]
    first = rows[0].cells
    if len(rows) > 2 and first[:1] == [""] and _are_labels(first[1:]):
        heading, rows = first, rows[1:]
    elif len(rows) > 2 and len(first) > 2 and first[0] == "0" and _are_labels(first):
        rows = rows[1:]
    column = [row.cells[0] for row in rows if row.cells]
    has_corner = len(heading) == len(rows[0].cells) and heading[0] == ""
    if _are_labels(column) and (has_corner or (len(rows) > 2 and len(rows[0].cells) == len(rows) + 1)):
        return [_Row(row.line, row.cells[1:]) for row in rows]
    return rows


def parse(text: str) -> np.ndarray:
    """The numbers of a table, as rows and columns. Titles above it and remarks below it are passed over."""
    lines = _lines(text)
    numeric = [index for index, (_, line) in enumerate(lines) if _looks_numeric(line)]
    if not numeric:
        raise InputError("it is not an image in a known format, nor a table of numbers")
    separator = _separator([lines[index][1] for index in numeric])
    rows = []
    for number, line in lines:
        cells = re.split(separator, line.strip(" \t;|") if separator == r"\s+" else line)
        rows.append(_Row(number, [cell.strip().strip("\"'").strip() for cell in cells]))
    width = len(rows[numeric[0]].cells)
    numeric += [index for index, row in enumerate(rows) if _could_be_row(row.cells, width)]
    first, last = min(numeric), max(numeric)
    rows = _without_labels(rows[first : last + 1], rows[first - 1].cells if first else [])

    decimal_comma, width = _commas_are_decimal(rows), len(rows[0].cells)
    for line_number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"line {line_number} has {len(cells)} values and line {rows[0].line} has {width}"
            )
    return np.array([[_number(cell, decimal_comma, row.line) for cell in row.cells] for row in rows])


def read(path: Path, part: int | str | None) -> Image:
    """Read a text table."""
    if path.stat().st_size > _MOST_BYTES:
        raise InputError("it is not an image in a known format, and is too large for a text table")
    text = decode(path.read_bytes())
    if text is None:
        raise InputError("it is not an image in a known format, nor a text table")
    return Image(parse(text), "YX")


def check(path: Path, image: Image) -> None:
    """Refuse anything but one plane."""
    if math.prod(image.shape) != image.size("Y") * image.size("X"):
        raise InputError(f"a text table holds one plane, not shape {image.shape}; use .tif or .npy")


def write(path: Path, image: Image, notes: list[str]) -> None:
    """Write one plane, with commas in a .csv file and tabs otherwise."""
    plane = np.asarray(image.transpose("YX")).reshape(-1, image.size("X"))
    delimiter = ", " if path.suffix.lower() == ".csv" else "\t"
    np.savetxt(path, plane, fmt="%.17g" if plane.dtype == np.float64 else "%.9g", delimiter=delimiter)
