import csv
from pathlib import Path

import jax
import numpy as np
import pytest

from lbjax._cli import main

from .. import reference

Y = np.round(reference.gamma_sample(100), 3)
GIVEN = "--bandwidth", "0.5"  # which spares a test the compiling of a selector
NAME = "=$\\width$ 5%"


def write(name, **columns):
    with Path(name).open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([columns, *zip(*columns.values(), strict=True)])
    return name


def printed(out, name):
    return float(out.split(f"  {name} ")[1].split()[0])


@pytest.fixture(autouse=True)
def _in_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def lbjax(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in a folder that holds data.csv."""
    # With --json every selector is run, and compiling them all would be most of a test's time.
    monkeypatch.setattr("lbjax._cli.summary.METHODS", ["rule_of_thumb"])
    (tmp_path / "data.csv").write_text(
        f"id,{NAME}\n0,NA\n" + "".join(f"{k},{v}\n" for k, v in enumerate(Y))
    )

    def call(*words):
        try:
            code = main(list(map(str, words)))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    yield call
    jax.config.update("jax_enable_x64", False)
