"""A table of numbers as people type it or a spreadsheet saves it: a small PSF, or a spectrum."""

import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._utils.errors import InputError
from ..encoding import decode
from ..image import Image
from ..tables import Table, write_table

_MOST_BYTES = 2**28
# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment, and so is a text such as "#5".
_COMMENT = re.compile(r'((?<![,;"])#(?!N/A|[A-Z/0]+[!?])|# |(?<!:)//|^\s*%).*')
_ASSIGNMENT = re.compile(r"^\s*(\w+\s*=\s*)?(\w+\.)?(array|tensor)?\(?(?=\[)")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|nan|inf)", re.IGNORECASE)
_MISSING = re.compile(r"|-+|#?n/?a|null|none", re.IGNORECASE)
_OUTSIDE_QUOTES = r'(?=(?:[^"]*"[^"]*")*[^"]*$)'


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _plain(text: str) -> str:
    """Text whose digits and signs are ASCII's."""
    # No-break and thin spaces inside a number group its thousands.
    text = re.sub(r"(?<=\d)[\u00a0\u202f\u2009'’](?=\d{3}(?!\d))", "", text)
    return unicodedata.normalize("NFKC", text).translate(
        {0x2212: "-", 0x2013: "-", 0x1A: "", 0xFEFF: "", 0x200B: ""}
    )


def _lines(text: str) -> list[tuple[int, str]]:
    """Numbered lines, without comments and without the brackets of Python and MATLAB."""
    text, lines = _plain(text), []
    bracketed = re.search(r"(^|[=(])\s*\[[\s[]*[-+.\d]", text, re.MULTILINE)
    for number, line in enumerate(text.splitlines(), 1):
        line = _ASSIGNMENT.sub("", _COMMENT.sub("", line))
        rows = re.split(r"\]\s*,?\s*\[|;", line) if bracketed else [line]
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


def _delimiter(lines: list[str], above: list[str]) -> str:
    """The mark between cells. A comma is one only where nothing else does the job, or the heading has it."""
    inner = [line.strip(" \t;|") for line in lines]
    for mark in ";|\t":
        if any(mark in line for line in inner):
            return mark
    words = [word.strip("\"'") for line in inner for word in line.split()]
    spaced = any(len(line.split()) > 1 for line in inner)
    if "," not in "".join(words) or (
        spaced and all("," not in w or _DECIMAL_COMMA.fullmatch(w) or _GROUPED.fullmatch(w) for w in words)
    ):
        return " "
    headed = any(len(_cells(line, ",")) == 2 for line in above)
    if len(words) > 2 and not (spaced or headed) and all(_DECIMAL_COMMA.fullmatch(word) for word in words):
        raise InputError(
            f"{words[0]!r} could be two columns or one number with a decimal comma; "
            "use decimal points, or semicolons between the columns"
        )
    return ","


def _cells(line: str, delimiter: str) -> list[str]:
    """A line's cells without their quotes. Between spaces, a unit in brackets stays with its name."""
    pattern = r"\s+(?![\s([])" if delimiter == " " else re.escape(delimiter)
    line = line.strip(" \t;|") if delimiter == " " else line
    cells = re.split(pattern + _OUTSIDE_QUOTES if '"' in line else pattern, line)
    return [re.sub(r"""^(["'])(.*)\1$""", r"\2", cell.strip()).replace('""', '"').strip() for cell in cells]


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


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?(/\d+| ?%)?", cell))


def _names(line: str, delimiter: str, widths: range) -> tuple[str, list[str]] | None:
    """The comment mark and the cells of a line, if it could head a table of so many columns."""
    mark = re.match(r"(\s*(#+|//|%) *)?", line)[0]  # type: ignore[index]
    line = line.removeprefix(mark)
    # Names that have spaces in them stand further apart.
    for cells in (_cells(line, delimiter), re.split(r"\s{2,}|\t", line.strip())):
        named = [n for n, cell in enumerate(cells) if re.search(r"\w", cell)]
        if named and named[-1] + 1 in widths and not any(map(_is_value, cells)):
            return mark, [*cells, *[""] * widths[-1]][: widths[-1]]
    return None


def _headed(lines: list[str], rows: list[_Row], delimiter: str) -> Table | None:
    """The table, if names head its columns. It may then have columns of text, and missing values."""
    # An instrument's settings, such as "Points,200", may stand above the heading.
    numeric = [row for row in rows if all(_is_value(cell) for cell in row.cells if cell)]
    usual = numeric[0] if numeric else rows[len(rows) // 2]
    widths = range(
        max((n + 1 for n, cell in enumerate(usual.cells) if cell), default=1), len(usual.cells) + 1
    )
    start = usual.line - 1
    while start and not _names(lines[start - 1], delimiter, widths):
        start -= 1
    rows = [row for row in rows if row.line > start]
    between = lines[start : rows[0].line - 1]
    if not start or any(re.search(r"\w", line) and not _COMMENT.match(line) for line in between):
        return None
    heading: list[tuple[str, list[str]]] = []
    while start and (names := _names(lines[start - 1], delimiter, widths)):
        start, heading = start - 1, [names, *heading]

    # Text is taken from the line itself, where a # is no comment and no character has been replaced.
    cells = []
    for index, row in enumerate(rows):
        own = _cells(lines[row.line - 1], delimiter)
        is_text = len(own) == len(usual.cells) and not all(map(_is_value, filter(None, row.cells)))
        cells.append(own if is_text else row.cells)
        rows[index] = _Row(row.line, [_plain(cell) for cell in cells[-1]])
    _check_widths(rows)
    columns = []
    for n, column in enumerate(zip(*(row.cells for row in rows), strict=True)):
        filled = [cell for cell in column if not _MISSING.fullmatch(cell)]
        is_index = not any(names[n] for _, names in heading) and _are_labels(filled)
        if 2 * sum(map(_is_value, filled)) > len(filled) and not is_index:
            columns.append(n)
    numbers = [[row.cells[n] for n in columns] for row in rows]
    values, decimal_comma = _values(
        [
            _Row(row.line, ["nan" if _MISSING.fullmatch(cell) else cell for cell in own])
            for row, own in zip(rows, numbers, strict=True)
        ]
    )
    above, below = lines[:start], lines[rows[-1].line :]
    return Table(
        above, heading, between, cells, below, columns, values, delimiter.replace(" ", "\t"), decimal_comma
    )


def _check_widths(rows: list[_Row]) -> None:
    width = len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(f"line {line} has {len(cells)} values and line {rows[0].line} has {width}")


def _values(rows: list[_Row]) -> tuple[np.ndarray, bool]:
    """The numbers, and whether they have decimal commas."""
    decimal_comma = _commas_are_decimal(rows)
    _check_widths(rows)
    values = [[_number(cell, decimal_comma, row.line) for cell in row.cells] for row in rows]
    return np.array(values), decimal_comma


def parse(text: str) -> tuple[np.ndarray, Table | None]:
    """The numbers as rows and columns, and the rest of the table if it has a heading."""
    lines, original = _lines(text), text.splitlines()
    numeric = [index for index, (_, line) in enumerate(lines) if _looks_numeric(line)]
    # Columns of text may outnumber those of numbers.
    numeric = numeric or [i for i, (_, line) in enumerate(lines) if any(map(_is_value, _words(line)))]
    if not numeric:
        raise InputError("it is not an image in a known format, nor a table of numbers")
    above = [line for line in original[: lines[numeric[0]][0] - 1] if line.strip()]
    delimiter = _delimiter([lines[index][1] for index in numeric], above[-1:])
    rows = [_Row(number, _cells(line, delimiter)) for number, line in lines]
    width = len(rows[numeric[0]].cells)
    numeric += [index for index, row in enumerate(rows) if _could_be_row(row.cells, width)]
    first, last = min(numeric), max(numeric)
    # An instrument's settings, such as "Points,200", may end in a line that announces the data.
    start = next((i for i in range(first, last) if all(map(_is_value, rows[i].cells))), first)
    if (
        start > first
        and len(rows[start - 1].cells) == 1 < len(rows[start].cells)
        and start - 1 not in numeric
    ):
        first = start
    if table := _headed(original, rows[first : last + 1], delimiter):
        return table.values.copy(), table
    return _values(_without_labels(rows[first : last + 1], rows[first - 1].cells if first else []))[0], None


def read(path: Path, part: int | str | None) -> Image:
    """Read a text table."""
    if path.stat().st_size > _MOST_BYTES:
        raise InputError("it is not an image in a known format, and is too large for a text table")
    text = decode(content := path.read_bytes())
    if text is None:
        raise InputError("it is not an image in a known format, nor a text table")
    values, table = parse(text)
    if table is None:
        return Image(values, "YX")
    # A spreadsheet that did not save plain UTF-8 needs the byte-order mark to read it.
    encoding = "utf-8" if text.encode() == content else "utf-8-sig"
    return Image(
        values, "YX", metadata={"table": table._replace(suffix=path.suffix.lower(), encoding=encoding)}
    )


def check(path: Path, image: Image) -> None:
    """Refuse anything but one plane."""
    if math.prod(image.shape) != image.size("Y") * image.size("X"):
        raise InputError(f"a text table holds one plane, not shape {image.shape}; use .tif or .npy")


def write(path: Path, image: Image, notes: list[str]) -> None:
    """Write one plane, under the heading that it was read with."""
    plane = np.asarray(image.transpose("YX")).reshape(-1, image.size("X"))
    write_table(path, plane, image.metadata.get("table"))
