"""The README and the manual run, and say what is public."""

import inspect
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import lbjax as lb
from lbjax._cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the mean is only a restricted")
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert "lb" in namespace


COMMANDS = [
    line
    for page in PAGES
    for block in blocks(page, "sh")
    for line in block.splitlines()
    if line.startswith("lbjax ")
]


def write_the_manuals_files():
    pandas, rng, rows = pytest.importorskip("pandas"), np.random.default_rng(0), np.arange(60)
    y = 7 + rng.gamma(3, 10, 60)
    trees = {"dbh_cm": y, "plot": rows // 5, "species": np.array(["oak", "ash"])[rows % 2]}
    tables = {
        "shrubs": {"Width": y},
        "trees": trees,
        "cohort": {"exit": y, "died": rows % 4 > 0, "entry": y * rng.random(60)},
        "sieves": {"sieve_um": [160, 80, 40, 0], "retained_g": [0, 5.1, 2.3, 0.4]},
        "soils": {"sieve_mm": [8, 4, 2, 1], "A": [100, 70, 30, 5], "B": [95, 60, 20, 2]},
        "tally": {"low": [0, 10, 20], "high": [10, 20, 30], "n": [9, 30, 14]},
    }
    exec(blocks(ROOT / "docs" / "cruise.md", "python")[0], {})
    for name, columns in tables.items():
        pandas.DataFrame(columns).to_csv(f"{name}.csv", index=False)
    pandas.DataFrame(trees).to_excel("forest.xlsx", sheet_name="2024", index=False)


@pytest.mark.slow
@pytest.mark.parametrize("command", dict.fromkeys(COMMANDS))
def test_commands_run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_the_manuals_files()
    words = shlex.split(command, comments=True)[1:]
    # The whole study is a benchmark; here only its flags are on trial.
    brief = ["--replications", "4", "--sizes", "50", "--methods", "rule_of_thumb"] * (
        words[0] == "study"
    )
    try:
        assert main(words + brief) == 0
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.slow
def test_the_cruise_prints_what_its_page_shows(tmp_path, monkeypatch, capsys, float64):
    monkeypatch.chdir(tmp_path)
    write_the_manuals_files()
    page = ROOT / "docs" / "cruise.md"
    for command, shown in zip(blocks(page, "sh"), blocks(page, "text"), strict=True):
        assert main(shlex.split(command)[1:]) == 0
        assert capsys.readouterr() == (shown, "")


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert all(f"::: lbjax.{name}\n" in reference for name in lb.__all__)
    for module in (lb, lb.models, lb.study, lb.theory):
        for thing in (getattr(module, name) for name in module.__all__):
            members = vars(thing).items() if inspect.isclass(thing) else ()
            methods = [
                m
                for name, m in members
                if name[0] != "_" and (callable(m) or isinstance(m, property))
            ]
            assert all(item.__doc__ for item in (thing, *methods)), thing


def test_every_status_is_in_the_manual():
    page = (ROOT / "docs" / "jax.md").read_text(encoding="utf-8")
    assert all(f"| {status.value} | `{status.name}` |" in page for status in lb.Status)
