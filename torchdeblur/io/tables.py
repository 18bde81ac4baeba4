"""A table with a heading, kept as text so that an output changes only the numbers that were restored."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Table(NamedTuple):
    """All that a file holds round its numbers.

    Attributes:
        above: The lines before the heading.
        heading: Its rows, such as names and then units. Each has the comment mark before it, and its cells.
        between: Any lines between it and the numbers.
        cells: The rows of the table.
        below: The lines after those.
        columns: The columns of `cells` that hold numbers, which are the image's columns.
        values: Those numbers as they were read.
        suffix: That of the file. An output with the same suffix gets the next three too.
    """

    above: list[str]
    heading: list[tuple[str, list[str]]]
    between: list[str]
    cells: list[list[str]]
    below: list[str]
    columns: list[int]
    values: np.ndarray
    delimiter: str
    decimal_comma: bool
    suffix: str = ""
    encoding: str = "utf-8"

    @property
    def names(self) -> list[str]:
        """The name of each column of numbers."""
        return [" ".join(cells[n] for _, cells in self.heading).strip() for n in self.columns]


def write_table(path: Path, values: np.ndarray, table: Table | None) -> None:
    """Write rows of numbers, into the table that they came from if they still have its shape."""
    delimiter, decimal = "," if path.suffix.lower() == ".csv" else "\t", "."
    if table is None or table.values.shape != values.shape:
        return np.savetxt(path, values, fmt="%s", delimiter=delimiter)
    same_form = table.suffix == path.suffix.lower()
    if same_form:
        delimiter, decimal = table.delimiter, "," if table.decimal_comma else "."
    rows = [list(row) for row in table.cells]
    unchanged = np.isclose(values, table.values, rtol=0, atol=0, equal_nan=True)
    for row, column in np.argwhere(~(unchanged & (same_form or not table.decimal_comma))):
        rows[row][table.columns[column]] = str(values[row, column]).replace(".", decimal)
    with path.open("w", encoding=table.encoding, newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        file.writelines(line + "\n" for line in table.above)
        for mark, cells in table.heading:
            file.write(mark)
            writer.writerow(cells)
        file.writelines(line + "\n" for line in table.between)
        writer.writerows(rows)
        file.writelines(line + "\n" for line in table.below)
