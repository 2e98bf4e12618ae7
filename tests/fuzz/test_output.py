"""Whatever a program prints, its value is read whole or the run fails."""

import contextlib
import math
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from islands.evaluation.simulator.launch import ProgramError
from islands.evaluation.simulator.reading import Marker, added, last_line
from islands.support.files import decoded

pytestmark = pytest.mark.filterwarnings("ignore:.*(was found only inside|units are not converted)")

FINITE = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-1e6, 1e6)


@st.composite
def c_style(draw):
    value = draw(FINITE)
    text = f"%{draw(st.sampled_from(['', '+', '#', '012']))}.{draw(st.integers(0, 17))}{draw(st.sampled_from('eEfgG'))}"
    return text % value, float(text % value)


@st.composite
def fortran_style(draw):
    """The E, D and ES edit descriptors."""
    sign, digits = draw(st.sampled_from(["", "-"])), str(draw(st.integers(10, 10**16)))
    mantissa = sign + draw(st.sampled_from([f"0.{digits}", f".{digits}", f"{digits[0]}.{digits[1:]}"]))
    power, letter = draw(st.integers(-307, 307)), draw(st.sampled_from("EDQ"))
    exponents = [f"{letter}{power:+04d}", f"{letter}{power:+03d}" if abs(power) < 100 else f"{power:+04d}"]
    return mantissa + draw(st.sampled_from(exponents)), float(Decimal(mantissa).scaleb(power))


NUMBERS = st.one_of(
    c_style(),
    fortran_style(),
    FINITE.map(lambda value: (repr(value), value)),
    FINITE.map(lambda value: (value.hex(), value)),
    st.integers(-(10**18), 10**18).map(lambda value: (str(value), float(value))),
    st.sampled_from([("inf", math.inf), ("-Infinity", -math.inf), ("+Inf", math.inf)]),
)


@st.composite
def for_people(draw):
    """Forms that need not be understood."""
    value, places = draw(st.floats(-1e9, 1e9)), draw(st.integers(0, 4))
    group, point = draw(st.sampled_from([",.", ".,", "'.", "_.", "\u00a0,", "\u202f."]))
    if draw(st.booleans()) and (places or group != "."):  # 1.234 for a thousand cannot be told.
        text = f"{value:,.{places}f}"
        return text.translate(str.maketrans(",.", group + point)), float(text.replace(",", ""))
    mantissa, power = f"{value:.{places}e}".split("e")
    times = draw(st.sampled_from(["*10^", " x 10^", "×10^", "*10**", "*^", " E", r" \times 10^"]))
    return mantissa + times + power, float(f"{mantissa}e{power}")


LOG = st.lists(st.text() | st.sampled_from(["relcost = 9", "cost_2 = 9", "step 3 of 5", "7.5"])).map("\n".join)
OTHER_LOG = LOG.filter(lambda text: "cost" not in text.replace("relcost", "").replace("cost_2", ""))
MARKERS = st.sampled_from([("cost =", "cost  ="), ("cost:", "cost:"), ("cost", "cost ="), ("cost", "cost (J/m^2):")])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])
LATER = st.sampled_from(["", " ", " kg", "V", ", steps = 12", "; 4", " (3 runs)", "\t17", " 1.5e3", " +/- 0.1", ")"])


@given(OTHER_LOG, MARKERS, st.sampled_from(["", " ", "\t", "\n\n ", " \x1b[1m"]), NUMBERS, LATER, LINE_ENDS, OTHER_LOG)
def test_a_printed_number_is_read_among_any_other_text(before, marker, space, number, later, end, after):
    later = "" if later == "V" and math.isinf(number[1]) else later
    text = end.join([before, f"{marker[1]} 99", f"{marker[1]}{space}{number[0]}{later}", after])
    assert Marker(marker[0]).number(text) == number[1]


@given(MARKERS, for_people(), LATER)
def test_a_number_for_people_is_read_whole_or_refused(marker, number, later):
    with contextlib.suppress(ProgramError):
        assert Marker(marker[0]).number(f"{marker[1]} {number[0]}{later}") == number[1]


@given(st.lists(st.floats(-999, 9999), min_size=2, max_size=4), st.sampled_from(["8.3f", "10.3E", "9.4f"]))
def test_of_fields_that_touch_the_first_is_read_or_refused(values, spec):
    fields = [format(value, spec) for value in values]
    with contextlib.suppress(ProgramError):
        assert Marker("cost =").number(f"cost ={''.join(fields)}") == float(fields[0])


@given(
    st.sampled_from(["cost =", "cost"]),
    st.from_regex(r"\*{1,12}|-{2,5}|\?|N/A|[A-Za-z]{5,9}", fullmatch=True),
    st.sampled_from([" ", "\n", ", ", " steps = ", " after ", " (stage ", "; time: "]),
    NUMBERS,
)
def test_where_the_value_is_missing_no_later_number_is_taken(marker, instead, between, number):
    if instead.lower() not in ("about", "around", "approx", "circa", "roughly", "infinity"):
        with pytest.raises(ProgramError):
            Marker(marker).number(f"cost = {instead}{between}{number[0]}")


@given(LOG, st.lists(NUMBERS, min_size=1), LINE_ENDS, st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))
def test_a_last_line_gives_all_its_numbers(before, numbers, end, encoding):
    text = end.join(["log", before.replace("\0", ""), " \t".join(text for text, _ in numbers), " ", ""])
    assert last_line(decoded(text.encode(encoding))[0]) == [value for _, value in numbers]


@given(NUMBERS, OTHER_LOG.filter(bool))
def test_a_log_that_was_only_appended_to_gives_no_old_value(number, more):
    old = f"cost = {number[0]}\n"
    with pytest.raises(ProgramError):
        Marker(" cost =").number(added(f" {old}{more}", f" {old}"))


@given(st.binary() | st.text("0123456789+-.,eEdDxp#naif*^ \n=:(cost").map(str.encode), st.text(min_size=1, max_size=3))
def test_any_output_gives_a_number_or_a_failed_run(data, marker):
    text = decoded(data)[0]
    with contextlib.suppress(ProgramError):
        assert isinstance(Marker(marker).number(marker + text), float)
    with contextlib.suppress(ProgramError):
        assert all(isinstance(value, float) for value in last_line(text))
