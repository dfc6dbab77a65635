"""The command's use of JAX's cache of compiled programs."""

import os
import shutil
import time

import numpy as np
import pytest

from lbjax._cli import _cache_folder

from ..processes import ENVIRONMENT, python
from .conftest import Y

# The command's own process, with a small program in place of the fit.
BRIEFLY = """
import sys, jax
from lbjax._cli import commands, main
commands.run_fit = lambda flags: print(jax.jit(lambda x: x + 1)(1))
sys.exit(main())
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "lbjax"


def run(folder, *words, **settings):
    others = {k: v for k, v in ENVIRONMENT.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    finished = python(*words, env=others | {"XDG_CACHE_HOME": str(folder.parent)} | settings)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout, finished.stderr


def test_old_programs_are_removed(folder):
    assert _cache_folder() == folder
    for name, days in (("old-cache", 31), ("new-cache", 29), ("notes", 31)):
        (folder / name).touch()
        os.utime(folder / name, (0, time.time() - days * 24 * 3600))
    assert {path.name for path in _cache_folder().iterdir()} == {"new-cache", "notes"}


@pytest.mark.skipif(os.name != "posix", reason="permissions differ")
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    assert _cache_folder().stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    with pytest.raises(PermissionError):
        _cache_folder()


@pytest.mark.slow
def test_the_users_own_cache_is_the_only_one_and_may_be_damaged(folder, tmp_path):
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own")}
    first = run(folder, "-c", BRIEFLY, "fit", "--demo", **own)
    kept = list((tmp_path / "own").iterdir())
    assert kept and not folder.exists()
    for path in kept:
        path.write_bytes(b"damaged")
    assert run(folder, "-c", BRIEFLY, "fit", "--demo", **own) == first
    assert first[1] == b""


@pytest.mark.slow
def test_a_cache_never_changes_what_is_printed(folder, tmp_path):
    def fit(rows, **settings):
        np.savetxt("t.csv", Y[rows], "%g", header="y", comments="")
        return run(folder, "-m", "lbjax", "fit", "t.csv", **settings)

    first = fit(slice(1, None), LBJAX_NO_CACHE="1")
    assert not folder.exists()
    assert fit(slice(1, None)) == first
    kept = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    assert fit(slice(1, None)) == first != fit(slice(-1))
    assert kept == {path: path.stat().st_mtime_ns for path in folder.iterdir()} != {}
    # Deleting lbjax's folder once broke every later run that also had a cache of JAX's.
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own")}
    assert fit(slice(1, None), **own) == first
    shutil.rmtree(folder)
    assert fit(slice(1, None), **own) == fit(slice(1, None), **own) == first
