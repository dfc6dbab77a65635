"""The notebooks' first cell, run where lbjax is not installed but what it needs is."""

import json
import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

from ..processes import succeed

CHECKOUT = Path(__file__).parents[2]
# Colab saves an upload in the working folder.
COLAB = """
import pathlib, shutil, sys, types
def upload():
    return {shutil.copy(path, "."): b"" for path in pathlib.Path("../../computer").iterdir()}
for name in ("google.colab", "google.colab.files"):
    sys.modules[name] = types.SimpleNamespace(upload=upload)
try:
    import lbjax
except ImportError:
    pass
"""
NEXT_CELL = """
del sys.modules["google.colab"]  # jax would want more of it
import lbjax as lb
print(lb.fit.__name__, lb.__file__)
"""


def first_cells():
    notebooks = (json.loads(path.read_bytes()) for path in CHECKOUT.glob("notebooks/*.ipynb"))
    return [
        "".join(next(cell for cell in notebook["cells"] if cell["cell_type"] == "code")["source"])
        for notebook in notebooks
    ]


def test_every_notebook_has_the_same_first_cell():
    assert len(set(first_cells())) == 1


def clone(folder):
    shutil.copytree(CHECKOUT / "lbjax", folder / "lbjax")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(CHECKOUT / name, folder)


def zip_from_a_mac(folder):
    clone((packed := folder.parent / "packed") / "main")
    (packed / "__MACOSX").mkdir()
    shutil.make_archive(folder / "main", "zip", packed)


def second_wheel(folder):
    succeed("-m", "pip", "wheel", "--no-deps", "-w", folder, CHECKOUT)
    (wheel,) = folder.glob("*.whl")
    wheel.rename(wheel.with_stem(f"{wheel.stem} (1)"))


WAYS = {
    "cloned": lambda here, _: clone(here / "lbjax"),
    "unzipped": lambda here, _: clone(here / "download" / "repository-main"),
    "opened in the checkout": lambda here, _: clone(here.parent),
    "a zip uploaded when asked": lambda _, computer: zip_from_a_mac(computer),
    "a wheel uploaded twice": lambda here, _: second_wheel(here / "uploads"),
}


@pytest.fixture
def run_first_cell(tmp_path):
    venv.create(environment := tmp_path / "environment")
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": environment}))
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if "lbjax" not in package.name:
            (packages / package.name).symlink_to(package)
    here, computer = tmp_path / "colab" / "content", tmp_path / "computer"

    def run(prepare):
        here.mkdir(parents=True)
        computer.mkdir()
        prepare(here, computer)
        command = [environment / "bin" / "python", "-c", COLAB + first_cells()[0] + NEXT_CELL]
        return subprocess.run(command, cwd=here, capture_output=True, text=True, timeout=400)

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "way",
    [pytest.param(way, marks=[pytest.mark.exhaustive] * (k > 0)) for k, way in enumerate(WAYS)],
)
def test_the_first_cell_installs_lbjax(way, run_first_cell, tmp_path):
    finished = run_first_cell(WAYS[way])
    assert finished.stdout.startswith(f"fit {tmp_path / 'environment'}"), finished.stderr


@pytest.mark.slow
def test_the_first_cell_installs_no_other_project(run_first_cell):
    finished = run_first_cell(lambda here, _: (here.parent / "pyproject.toml").touch())
    assert "lbjax is not installed: put its wheel" in finished.stderr
