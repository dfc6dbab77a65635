"""The command's cache of compiled programs, which must never change what it prints."""

import os
import time

import numpy as np
import pytest

from lbjax._cli.cache import Cache

from ..processes import ENVIRONMENT, python
from .conftest import Y


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "lbjax"


def test_a_value_is_kept_until_it_is_damaged_or_old_or_the_settings_change(folder, monkeypatch):
    assert [Cache().value("key", lambda k=k: k) for k in (1, 2)] == [1, 1]
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-2] + b"\x07.")
    assert Cache().value("key", lambda: 3) == 3
    os.utime(path, (0, time.time() - 31 * 24 * 3600))
    assert Cache().value("key", lambda: 4) == 4
    monkeypatch.setenv("JAX_DEFAULT_MATMUL_PRECISION", "highest")
    assert Cache().value("key", lambda: 5) == 5


def test_a_folder_that_cannot_be_written_to_does_no_harm(folder):
    cache = Cache()
    folder.rmdir()
    assert cache.value("key", lambda: 1) == 1


@pytest.mark.skipif(os.name != "posix", reason="permissions differ")
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    with pytest.raises(PermissionError):
        Cache()


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        ("--column", "y", "--band", "--plot", "p.png"),
        pytest.param(("--edges", "y", "--column", "n"), marks=pytest.mark.exhaustive),
    ],
)
def test_later_runs_print_the_same_for_the_same_file_and_not_for_another(flags, tmp_path):
    def run(rows, **settings):
        table = np.c_[np.unique(Y)[::5], 1 + np.arange(len(np.unique(Y)[::5])) % 4][rows]
        np.savetxt(tmp_path / "t.csv", table, "%g", ",", header="y,n", comments="")
        environment = ENVIRONMENT | {"XDG_CACHE_HOME": str(tmp_path)}
        finished = python(
            "-m", "lbjax", "fit", "t.csv", *flags, cwd=tmp_path, env=environment | settings
        )
        assert finished.returncode == 0, finished.stderr
        return finished.stdout, finished.stderr

    first = run(slice(1, None))
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "lbjax").iterdir()}
    assert run(slice(1, None)) == first
    assert kept == {path: path.stat().st_mtime_ns for path in (tmp_path / "lbjax").iterdir()} != {}
    assert first != run(slice(-1)) == run(slice(-1), LBJAX_NO_CACHE="1")
