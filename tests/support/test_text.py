"""Numbers and tables as text."""

import csv
import io
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from islands.support.text import csv_table, csv_text, with_error


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (5.955652248, 0.0936, ("5.956", "0.094")),
        (2.0, 0.0996, ("2.00", "0.10")),
        (123456.7, 2345, ("123500", "2300")),
        (-0.0004, 0.15, ("0.00", "0.15")),
        (1.23456e-9, 2.5e-12, ("1.2346e-09", "0.0025e-09")),
        (6.02214e23, 3e21, ("6.022e+23", "0.030e+23")),
        (1.5, 1e-20, ("1.5", "1.0e-20")),
        (0.1, 0.0, ("0.1", "0")),
        (0.1, math.nan, ("0.1", "nan")),
    ],
)
def test_a_value_has_the_digits_that_its_error_warrants(value, error, shown):
    assert with_error(value, error) == shown


@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300))
def test_rounding_costs_little_of_the_error(value, error):
    shown = [float(text) for text in with_error(value, error)]
    assert abs(shown[0] - value) <= 0.06 * error + math.ulp(value) and abs(shown[1] - error) <= 0.06 * error


@given(st.lists(st.lists(st.text('a=-,"\r\n\t ') | st.integers(), min_size=1, max_size=3), max_size=3))
def test_each_cell_of_a_csv_table_reads_back_as_one(rows):
    read = list(csv.reader(io.StringIO(csv_table(rows), newline="")))
    assert read == [[csv_text(cell) if isinstance(cell, str) else str(cell) for cell in row] for row in rows]
