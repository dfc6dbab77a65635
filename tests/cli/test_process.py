"""The command among other processes: interrupts, closed streams and protected files."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from lbjax._engine.output import write_whole

from ..processes import ENVIRONMENT, python
from .conftest import Y, write

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and a shell")
# Ctrl-C arrives inside a callback of the garbage collector, once this module is being imported.
INTERRUPTED = """
import gc, runpy, signal, sys
module = sys.argv.pop(1)
def interrupt(*_):
    if module in sys.modules:
        gc.callbacks.remove(interrupt)
        signal.raise_signal(signal.SIGINT)
        for _ in range(100): pass
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.callbacks.append(interrupt)
runpy.run_module("lbjax", run_name="__main__")
"""


@pytest.mark.parametrize("module", ["jax.numpy", "lbjax._cli.commands"])
def test_an_interrupt_stops_the_command_before_it_writes(module, tmp_path):
    (tmp_path / "out.csv").write_text("kept")
    finished = python("-c", INTERRUPTED, module, "fit", "--demo", "--out", "out.csv", cwd=tmp_path)
    assert finished.returncode != 0 and b"interrupt" in finished.stderr.lower()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


def test_a_protected_file_is_not_replaced():
    user = os.geteuid()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o777)
        free, protected = Path(folder, "a.csv"), Path(folder, "b.csv")
        protected.write_text("kept")
        protected.chmod(0o444)
        os.seteuid(user or 65534)  # root may write anywhere
        try:
            with pytest.raises(PermissionError, match=r"b\.csv"):
                write_whole({free: b"new", protected: b"new"})
        finally:
            os.seteuid(user)
        assert [path.read_text() for path in Path(folder).iterdir()] == ["kept"]


@pytest.mark.slow
@pytest.mark.parametrize("output", ["/dev/stdout | true", "out.csv >&-"])
def test_warnings_are_printed_though_nobody_reads_the_output(output, tmp_path):
    write(tmp_path / "t.csv", y=["NA", *Y])
    command = f"'{sys.executable}' -m lbjax fit t.csv --bandwidth 0.5 --out {output}"
    said = subprocess.run(command, shell=True, cwd=tmp_path, env=ENVIRONMENT, capture_output=True)
    assert said.stderr.decode().splitlines() == ["lbjax: warning: skipped 1 empty or NA cell"]
    assert (tmp_path / "out.csv").exists() == ("out.csv" in output)


@pytest.mark.slow
def test_a_notebooks_backend_does_not_stop_a_picture():
    script = """
from lbjax._cli import commands, main
commands.run_fit = lambda flags: commands.pyplot().figure().savefig("p.png")
main()
"""
    inherited = ENVIRONMENT | {"MPLBACKEND": "module://absent.backend_inline"}
    finished = python("-c", script, "fit", "--demo", env=inherited)
    assert Path("p.png").exists(), finished.stderr
