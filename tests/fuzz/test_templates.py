"""A value that goes into a template reads back, or its format is refused or warned of. The rest is copied."""

import warnings

from hypothesis import given
from hypothesis import strategies as st

import islands
from islands.evaluation.simulator.placeholders import Form, samples
from islands.problem.bounds import make_space
from islands.support.errors import SettingsError
from islands.support.files import decoded, encoded

FINITE = st.floats(allow_nan=False, allow_infinity=False)
PROSE = st.text(st.characters(codec="utf-8", exclude_characters="{}\0"))
SPACE = make_space({"a": (-1, 1), "n": (0, 9), "kind": islands.Choice(["npn", "pnp"])}, ["n"])


@given(PROSE, PROSE, FINITE, st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))
def test_a_value_without_a_format_reads_back_and_the_rest_is_copied(before, after, value, encoding):
    text, found = decoded(f"*{before}<{{{{a}}}}>{after}".encode(encoding))
    filled = encoded(Form(text, ["a"]).filled({"a": value}), found).decode(encoding)
    assert float(filled.removeprefix(f"*{before}<").removesuffix(f">{after}")) == value


@given(st.binary().filter(lambda data: b"{" not in data))
def test_any_bytes_without_a_placeholder_are_copied(data):
    text, encoding = decoded(data)
    assert encoded(Form(text, ["a"]).filled({"a": 1.0}), encoding) == data


@st.composite
def variables(draw):
    """A variable, and a value that it takes."""
    size = st.builds(lambda digit, power: digit * 10.0**power, st.floats(1, 9.9999), st.integers(-120, 120))
    low, high = sorted(draw(st.lists(size | st.floats(1e-3, 1e4), min_size=2, max_size=2, unique=True)))
    if draw(st.booleans()):
        return islands.Log(low, high), draw(st.floats(low, high))
    low = draw(st.sampled_from([low, 0.0, -low, -high]))
    return (low, high), draw(st.floats(low, high).filter(lambda value: not 0 < abs(value) < 1e-9 * high))


@given(variables(), st.integers(1, 24), st.integers(0, 12), st.sampled_from("feEg"))
def test_a_field_holds_every_value_or_is_warned_of(variable, width, places, kind):
    (bounds, value), form = variable, Form(f"{{{{a:{width}.{places}{kind}}}}}", ["a"])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        form.warn_of_losses(samples(make_space({"a": bounds})), "the template")
    if not said:
        field = form.filled({"a": value})
        assert len(field) == width
        assert abs(float(field) - value) <= 10.0**-places * (1 if kind == "f" else 10 * abs(value)) + 1e-15 * abs(value)
        assert float(field) or not isinstance(bounds, islands.Log)


PIECES = st.sampled_from(["{{", "}}", "{", "}", "a", "n", "kind", ":", "'", " ", "\n", "!r", "$"])
FORMATS = st.text("0123456789.,_<>=^+- #zdefgsxcn%", max_size=7)
PLACEHOLDERS = st.builds("{{{{{}:{}}}}}".format, st.sampled_from(["a", "n", "kind"]), FORMATS)


@given(st.lists(PIECES | PLACEHOLDERS | st.text(max_size=3)).map("".join), st.booleans(), st.floats(-1, 1))
def test_any_template_is_refused_at_the_start_or_can_be_filled(text, is_command, value):
    form = Form(text, ["a", "n", "kind"], single=is_command)
    try:
        form.check(SPACE, "the template")
    except SettingsError as error:
        assert str(error).startswith("the template")
        return
    with warnings.catch_warnings(action="ignore"):
        form.warn_of_losses(samples(SPACE), "the template")
    assert "{{a}}" not in form.filled({"a": value, "n": 4, "kind": "pnp"}) or "'" in text
