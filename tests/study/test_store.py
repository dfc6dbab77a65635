import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import lbjax as lb

from ..processes import ENVIRONMENT, succeed

SETTINGS = {"models": [2], "sizes": [50, 100], "methods": ["rule_of_thumb"], "replications": 10}


def run(folder, **changes):
    return lb.study.run(**SETTINGS | changes, out=folder, progress=False)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_tables(tmp_path):
    command = ["-m", "lbjax", "study", "--models", "2,3", "--methods", "rule_of_thumb", "--out"]
    with subprocess.Popen(
        [sys.executable, *command, tmp_path], stderr=subprocess.DEVNULL, env=ENVIRONMENT
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("cell-*.json")):
            time.sleep(0.005)
        process.kill()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cell-*.json")}
    assert 0 < len(saved) < 8
    assert succeed(*command, tmp_path) == succeed(*command[:-1])
    assert saved == {path: path.stat().st_mtime_ns for path in saved}
    assert {"tables.csv", "tables.tex", "densities.png", "comparison.png"} < set(contents(tmp_path))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"seed": 1}),
        ({}, {"replications": 11}),
        ({}, {"sizes": [50]}),
        ({}, {"bias": "area"}),
        ({}, {"kernel": "biweight"}),
        ({}, {"as_published": True}),
        tuple({"models": [lb.models.mixture([lb.models.gamma(k)], name="m")]} for k in (5, 6)),
        tuple({"sizes": [50], "methods": {"m": lambda y, k=k: y.std() / k}} for k in (2, 3)),
    ],
)
def test_other_settings_are_refused(tmp_path, first, second):
    assert run(tmp_path, **first).rows() == run(tmp_path, **first).rows()
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="other settings"):
        run(tmp_path, **second)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("role", ["methods", "bias"])
def test_so_is_the_same_function_once_what_it_reads_has_changed(tmp_path, role):
    power = 1.0
    options = {"methods": [lambda y: y.std() ** power], "bias": lambda y: y**power}
    run(tmp_path, sizes=[50], **{role: options[role]})
    power = 2.0
    with pytest.raises(ValueError, match="other settings"):
        run(tmp_path, sizes=[50], **{role: options[role]})


@pytest.mark.parametrize("name", ["cell-1-n100.json", "settings.json"])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:100], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace("10", "12"), "damaged"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "format 2"),
    ],
)
def test_a_damaged_file_is_named_and_left_alone(tmp_path, name, damage, message):
    run(tmp_path)
    (tmp_path / "cell-1-n50.json").unlink()
    (tmp_path / name).write_text(damage((tmp_path / name).read_text()))
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"{name} .*{message}"):
        run(tmp_path)
    assert contents(tmp_path) == before


def test_a_study_stored_in_format_1_opens(tmp_path):
    shutil.copytree(
        Path(__file__).parents[1] / "stored" / "study-format-1", tmp_path, dirs_exist_ok=True
    )
    stored = [
        row
        for n in (50, 100)
        for row in json.loads((tmp_path / f"cell-1-n{n}.json").read_text())["rows"]
    ]
    before = contents(tmp_path)
    assert run(tmp_path).rows() == [row | {"replications": 10} for row in stored]
    assert contents(tmp_path) == before
