import inspect
import re

import pytest

import islands
from islands.api import minimize as module
from islands.cli.job_file import JobFile
from islands.run.submission import sort_keywords


@pytest.mark.parametrize(
    ("keyword", "meant"),
    [("maxiter", "max_generations"), ("popsize", "island_size"), ("rng", "seed"), ("max_eval", "'max_evals'")],
)
@pytest.mark.parametrize("kind", [TypeError, ValueError])
def test_a_keyword_that_is_not_ours_is_answered_with_the_one_that_is(keyword, meant, kind):
    with pytest.raises(kind, match=meant):
        islands.minimize(sum, [(0, 1)], **{keyword: 1})


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("chekpoint", "checkpoint"), ("Cluster", "cluster"), ("n_jobs", "workers"), ("timeout", "max_time")],
)
def test_every_front_gives_the_same_hint(tmp_path, typed, meant):
    with pytest.raises(TypeError, match=f"did you mean '{meant}'\\?$"):
        islands.minimize(sum, [(0, 1)], **{typed: 1})
    with pytest.raises(TypeError, match=f"did you mean '{meant}'") as caught:
        sort_keywords(sum, [(0, 1)], {typed: 1})  # As `Client.submit` does.
    assert ("is for minimize" in str(caught.value)) == (meant != "max_time")
    (tmp_path / "job.toml").write_text(f"{typed.replace('Cluster', 'clustr')} = 1")
    with pytest.raises(ValueError, match=f"did you mean '{meant}'"):
        JobFile(tmp_path / "job.toml")


def test_with_no_hint_each_keyword_is_listed_once():
    with pytest.raises(TypeError) as caught:
        sort_keywords(sum, [(0, 1)], {"zzz": 1})
    listed = str(caught.value).partition("choose from ")[2].split(", ")
    assert len(listed) == len(set(listed)) > 20


def test_help_and_the_typed_forms_cover_every_keyword():
    names = set(inspect.signature(islands.minimize).parameters) - {"unknown"}
    assert set(re.findall(r"^ +(\w+): ", islands.minimize.__doc__, re.MULTILINE)) == names
    assert module._Keywords.__annotations__.keys() == names - {"fun", "bounds", "objectives"}
