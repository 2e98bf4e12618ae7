"""Checkpoints that the first release made far from the optimum, some in the middle of a generation.

fields.json has what that release's own code read from each island, by name.
"""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import islands
from islands import functions
from islands.evaluation.choice import evaluator_for
from islands.island import saving
from islands.island.island import Island
from islands.problem.problem import make_problem
from islands.settings import algorithms, stored
from islands.settings.resolve import KEYWORDS as KEYWORDS_OF_SETTINGS
from islands.worker.payload import read_description
from islands_broker.store.database import Store
from tests.stored import CHECKPOINTED, EVERY_VARIANT

FOLDER = Path(__file__).parent / "0.1-mid-run"
OBJECTIVE = functions.get("rastrigin", 8, shift=1)
SHORT_MEMORY = [
    {"name": "sade", "learning_period": 5} if each == "sade" else each for each in EVERY_VARIANT["algorithm"]
]
KEYWORDS = CHECKPOINTED | {"every-variant": EVERY_VARIANT | {"algorithm": SHORT_MEMORY}}


def restored_islands(name, tmp_path):
    with contextlib.closing(Store(shutil.copytree(FOLDER / name, tmp_path / name), "checkpoint.sqlite")) as store:
        spec, snapshot = store.load(store.open_jobs()[0])
    settings = stored.from_stored(read_description(spec.description)["settings"], OBJECTIVE.dim)
    evaluator = evaluator_for(make_problem(OBJECTIVE, OBJECTIVE.bounds), settings, {})
    return [Island(evaluator, settings, k, state) for k, state in enumerate(snapshot.states)]


@pytest.mark.parametrize("name", KEYWORDS)
def test_every_field_is_restored_under_its_name(name, tmp_path):
    expected = json.loads((FOLDER / "fields.json").read_text())[name]
    for island, fields in zip(restored_islands(name, tmp_path), expected, strict=True):
        saved = saving.read(island.save())
        assert {key: saved["run"][key] for key in fields["run"]} == fields["run"]
        assert saved["best"].tolist() == fields["best"]
        assert island.search.population()[0].tolist() == fields["members"]
        assert island.search.population()[1].tolist() == fields["values"]
        for key, value in fields["memory"].items():
            assert np.squeeze(saved["island"]["epochs"]["search"]["memory"][key]).tolist() == value, key


@pytest.mark.parametrize("name", KEYWORDS)
def test_it_goes_on_to_better_points_with_its_history(name, tmp_path):
    before, folder = islands.Result.load(FOLDER / f"{name}.json"), shutil.copytree(FOLDER / name, tmp_path / name)
    after = islands.minimize(
        OBJECTIVE, OBJECTIVE.bounds, checkpoint=folder, max_evals=100_000, workers=0, **KEYWORDS[name]
    )
    assert after.fun < 0.5 * before.fun
    assert (after.nfev, after.nfev_redone, len(after.islands)) == (100_000, 0, len(before.islands))
    assert after.history[0] == before.history[0]


def test_every_setting_and_option_added_since_has_a_value_for_old_jobs():
    old = json.loads((FOLDER / "every-variant.json").read_text())["settings"]
    public = {name for name in KEYWORDS_OF_SETTINGS[1:] if name[0] != "_"}
    assert stored.upgraded(old).keys() == public
    assert stored.upgraded(old)["migration"].keys() == islands.Migration.__dataclass_fields__.keys()
    for algorithm in stored.upgraded(old)["algorithm"]:
        assert algorithm.keys() == algorithms.resolve(algorithm["name"], {}).keys()
