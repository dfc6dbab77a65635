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


@pytest.mark.parametrize("command", dict.fromkeys(COMMANDS))
def test_commands_run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = 7 + np.random.default_rng(0).gamma(2, 10, 60)
    for name, column in (("shrubs.csv", "Width"), ("trees.csv", "dbh_cm")):
        np.savetxt(name, values, header=column, comments="")
    words = shlex.split(command, comments=True)[1:]
    # The whole study is a benchmark; here only its flags are on trial.
    brief = ["--replications", "4", "--sizes", "50", "--methods", "rule_of_thumb"] * (
        words[0] == "study"
    )
    try:
        assert main(words + brief) == 0
    finally:
        jax.config.update("jax_enable_x64", False)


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
