"""Numbers, names and tables as plain text."""

import csv
import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from types import SimpleNamespace
from typing import Any


def printable(text: str) -> str:
    """Return users' text on one line, with nothing in it that a terminal would act on."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def duration(seconds: float) -> str:
    if seconds < 59.5:
        return f"{seconds:.1f} s" if seconds < 9.95 else f"{seconds:.0f} s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours >= 48:
        return f"{round(hours / 24):,} days"
    return f"{hours} h {minutes} min" if hours else f"{minutes} min {rest} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def with_error(value: float, error: float) -> tuple[str, str]:
    """Return a value and its standard error as text: two digits of the error, and the value to the same place."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return repr(float(value)), f"{error:.2g}"
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    first = int(f"{max(abs(value), error):e}".partition("e")[2])
    if first - last >= 16:  # The error is below the value's own rounding.
        return repr(float(value)), f"{error:.1e}"
    if -4 <= first < 7:
        return f"{round(value, -last):z.{max(-last, 0)}f}", f"{round(error, -last):.{max(-last, 0)}f}"
    value_text, error_text = (f"{Decimal(each).scaleb(-first):z.{max(first - last, 0)}f}" for each in (value, error))
    return f"{value_text}e{first:+03d}", f"{error_text}e{first:+03d}"


def table(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    """Return the rows as lines with aligned columns. `alignment` has "<" or ">" for each column."""
    from rich.cells import cell_len

    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(cell: str, side: str, width: int) -> str:
        padding = " " * (width - cell_len(cell))
        return cell + padding if side == "<" else padding + cell

    return ["  ".join(map(padded, row, alignment, widths)).rstrip() for row in cells]


def csv_text(text: str) -> str:
    """Return a cell that a spreadsheet shows as text, even if it starts as a formula would."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r") else str(text)


def csv_table(rows: Iterable[Iterable[Any]]) -> str:
    """Return the rows as CSV in which every cell reads back as one cell, and no text is a formula."""
    lines: list[str] = []
    # Before Python 3.13 the writer quotes only the line ends that it uses itself. It writes a row at a time.
    writer = csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n")
    writer.writerows([csv_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return "".join(f"{line[:-2]}\n" for line in lines)
