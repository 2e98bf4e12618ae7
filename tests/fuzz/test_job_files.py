"""Any job file gives the job that its clean form does, or one line that says what is wrong."""

import json
import math
import sys
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from islands.cli.job_file import JobFile
from islands.cli.job_keys import KEYS
from islands.support.errors import SettingsError

CLEAN = """\
objective = ["echo", "{größe}", "{n}", "{mesh}"]
max_evals = 500
on_error = "skip"
integrality = ["n"]
x0 = { "größe" = -0.5, n = 2, mesh = "fine" }
algorithm = { name = "de", strategy = "best/1/bin", F = 0.7 }
n_islands = 2
[migration]
every = 20
[bounds]
"größe" = [-1.5, 2]
n = { log = [1, 64] }
mesh = { choice = ["coarse", "fine"] }
[[constraints]]
A = { n = 1 }
ub = 32
[[constraints]]
command = ["echo", "{{n}}"]
read = { after = "g =" }
"""
# As editors, word processors and people change a line without meaning anything by it.
RETYPINGS = [
    lambda line: f"  {line}\t",
    lambda line: f"{line}  # a remark, “quoted”",
    lambda line: f"\n{line}",
    lambda line: line.replace(" = ", "="),
    lambda line: line.replace(" = ", "\u00a0= "),
    lambda line: line.replace('"größe"', "größe"),
    lambda line: line.replace('"skip"', "“skip”").replace('"fine"', "‘fine’"),
    lambda line: line.replace("-1.5", "–1.5"),
    lambda line: line.replace("max_evals", "Max-Evals").replace("every", "EVERY").replace("[bounds]", "[Bounds]"),
    lambda line: line.replace("500", "5e2"),
]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("job") / "job.toml"
    search_path = list(sys.path)

    def job_in(data):
        """The job as text, or None if it is refused."""
        path.write_bytes(data)
        try:
            with warnings.catch_warnings(action="ignore"), JobFile(path).opened(remote=False) as keywords:
                return repr(keywords | {"fun": vars(keywords["fun"]).get("_command"), "max_evals": None}), keywords
        except SettingsError as error:
            assert str(error).startswith(f"{path}: ") and len(str(error)) < 5000
            return None

    yield job_in
    sys.path[:] = search_path


@given(
    st.lists(st.tuples(st.integers(0, CLEAN.count("\n") - 1), st.sampled_from(RETYPINGS)), max_size=12),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
)
def test_a_retyped_file_gives_the_same_job(read, changes, end, encoding):
    lines = CLEAN.splitlines()
    for row, retype in changes:
        lines[row] = retype(lines[row])
    text, keywords = read("\n".join(lines).replace("\n", end).encode(encoding))
    assert text == read(CLEAN.encode())[0] and keywords["max_evals"] == 500


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


INNER_KEYS = "name log choice fun A lb ub command templates files read after file every count F p n mesh 0 1"
WORDS = st.sampled_from([*INNER_KEYS.split(), "", "sphere", "echo", "ring", "jade", "auto", "sync", "{n:d}", "\0", "."])
SCALARS = st.one_of(
    WORDS,
    st.text(st.characters(codec="utf-8", exclude_characters=":/\\~."), max_size=4),  # No module, and no other folder.
    st.booleans(),
    st.integers(-2, 9),
    st.sampled_from([2**63, -(2**63), 10**400, 0.5, 1e308, -1e308, 5e-324, math.inf, -math.inf, math.nan]),
)
VALUES = st.recursive(
    SCALARS, lambda each: st.lists(each, max_size=3) | st.dictionaries(WORDS, each, max_size=3), max_leaves=6
)
BASES = [
    {"objective": "sphere", "dim": 2},
    {"objective": ["echo"], "bounds": {"n": [1, 9], "mesh": {"choice": ["a", "b"]}}},
    {"objective": {"command": ["echo", "{n}"]}, "bounds": {"n": [1, 9]}},
]


@given(st.sampled_from(BASES), st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=2))
def test_any_value_for_any_key_gives_a_job_or_a_clear_error(read, base, changes):
    found = read("\n".join(f"{key} = {toml(value)}" for key, value in (base | changes).items()).encode())
    assert found is None or callable(found[1]["fun"])


@given(st.sampled_from([k for k, line in enumerate(CLEAN.splitlines()) if "=" in line]), VALUES)
def test_so_does_any_value_inside_a_table(read, row, value):
    lines = CLEAN.splitlines()
    lines[row] = f"{lines[row].partition('=')[0]}= {toml(value)}"
    found = read("\n".join(lines).encode())
    assert found is None or callable(found[1]["fun"])


@given(st.integers(0, len(CLEAN)), st.integers(0, 20), st.binary(max_size=6), st.sampled_from(["utf-8", "utf-16"]))
def test_so_does_a_damaged_file(read, start, length, damage, encoding):
    data = CLEAN.encode(encoding)
    found = read(data[:start] + damage + data[start + length :])
    assert found is None or callable(found[1]["fun"])
