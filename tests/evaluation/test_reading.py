"""A program's value is read whole, and is the marker's own, or the run fails."""

import math

import pytest

from islands.evaluation.simulator.launch import ProgramError
from islands.evaluation.simulator.reading import Marker, last_line

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("9\nerr     =  -1.5e-3V at 4\ndone in 3 s", -1.5e-3),
        ("(v2) .5D+01", 5),
        ("0.25-100", 0.25e-100),
        ("0.125E 02", 12.5),
        ("1.25Q-02", 0.0125),
        ("-0x1.8p+1", -3),
        ("1.125-250.500", 1.125),
        ("1.0E+00-2.0E+00", 1),
        ("\r\n\r\n  \x1b[1m\u22124\x1b[0m", -4),
        ("1.5,2.5", 1.5),
        ("1.500,2.500", 1.5),
        ("-nan(ind)", math.nan),
        ("1.#QNAN", math.nan),
        ("-Infinity", -math.inf),
        ("np.float64(0.5)", 0.5),
        ("tensor([0.5], grad_fn=<Sum0>)", 0.5),
        ("about $12.", 12),
        ("1.5 +/- 0.1", 1.5),
        ("2\nrelerr = 9\nrel_err = 9", 2),
        *((f"2.5{unit}", 2.5) for unit in ("kg", "mm", " m", "m/s", "eV", "K", "%", "dB", "s, 3 steps", " m^2", "°")),
    ],
)
def test_ways_to_write_a_number(text, value):
    assert Marker("err =").number(f"err = {text}") == pytest.approx(value, nan_ok=True, abs=0)


@pytest.mark.parametrize(
    ("marker", "text"),
    [
        ("Energy", "Energy of the whole system is 3.5 Ha"),
        ("Energy", "Energy (step 7) [J/m^2] = 3.5"),
        ("Energy", "Energy ........ 3.5"),
        ("Energy", "Energy  Force\n 3.5  4"),
        ("Energy", "Energy 3.5\nEnergy_max 9"),
        ("Number", "Number of failures (not retried): 3.5"),
        ("Result:", "Result: total cost = 3.5"),
        ("Result:", "Result: drag 3.5"),
        ("cost", '{"cost": 3.5, "n": 2}'),
        ("<cost", '<cost unit="m">3.5</cost>'),
        ("cost", "| cost | 3.5 | 2 |"),
        ("cost", "cost,3.5,2"),
        ("E", "E3.5"),
    ],
)
def test_what_may_come_between_the_marker_and_its_number(marker, text):
    assert Marker(marker).number(text) == 3.5


@pytest.mark.parametrize("marker", ["err =", "err"])
@pytest.mark.parametrize(
    "text",
    ["failed\n0.1", "****** steps = 4", "stalled at 7", "--- 4", "steps = 4", ", 4", "(none) 4", "- 4", "", "x\n4"],
)
def test_some_other_number_is_never_taken(marker, text):
    with pytest.raises(ProgramError, match="wrote no number after its last"):
        Marker(marker).number(f"err = 1\nerr = {text}")


@pytest.mark.parametrize(
    "text",
    [
        "err ****** 4",
        "err did not converge in 4",
        "err,,4",
        "err (run 4) none",
        "err at step 4: 1.5",
        "err: oops time: 4",
        "err: error 4",
    ],
)
def test_nor_is_one_without_an_equals_sign(text):
    with pytest.raises(ProgramError, match="wrote no number after its last"):
        Marker("err").number(text)


@pytest.mark.parametrize(
    ("said", "texts"),
    [
        ("decimal comma", ["1,5", "1,234.5", "1.234,5"]),
        ("scale factor", ["4.7m", "1.5k", "2MEG", "10u V"]),
        ("groups", ["1_000", "1'234.5", "1\u202f234"]),
        ("runs into", ["1.250100.500", "1.0E+002.0E+00"]),
        ("complex", ["(1.5+2j)", "2.5i"]),
        ("power of ten", ["1.5*10^-3", "1.5 × 10⁻³", "1.5*^3", "10**3", "1.5 E-03", "1.52(3)e-4", "(1.5+/-0.1)e-03"]),
        ("unfinished", ["1.5e", "1.5E-", "1.5D+"]),
        ("more than one", ["1/3", "1:30", "2m30s", "4k7", "1.5-3", "12.5-104", "0x1F"]),
    ],
)
def test_a_number_is_never_cut_short(said, texts):
    for text in texts:
        with pytest.raises(ProgramError, match=said):
            Marker("err =").number(f"err = {text}")


def test_a_marker_inside_a_longer_word_serves_only_if_it_never_stood_alone():
    marker = Marker("err =")
    with pytest.warns(UserWarning, match="only inside 'relerr ='"):
        assert marker.number("relerr = 9") == 9
    assert marker.number("err = 2\nrelerr = 9") == 2
    with pytest.raises(ProgramError, match="except inside a longer word"):
        marker.number("relerr = 9")


def test_a_unit_that_changes_its_prefix_is_warned_of():
    marker = Marker("took")
    assert [marker.number(f"took {each}") for each in ("850ms", "900 ms")] == [850, 900]
    with pytest.warns(UserWarning, match="was in ms and is now in s"):
        marker.number("took 1.2s")


@pytest.mark.parametrize("line", ["1.125-250.500", "1\u00a0234", "4.7m", "log.#1", "1.5-003"])
def test_a_last_line_is_numbers_alone(line):
    with pytest.raises(ProgramError, match="alone on its last line"):
        last_line(f"1\n{line}\n")
