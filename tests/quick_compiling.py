"""Compiling is most of the suite's time, and XLA's older CPU generator takes half as long."""

import os
import subprocess
import sys

_FLAG = "--xla_cpu_use_fusion_emitters=false"


def choose_the_older_generator():
    """Set LBJAX_TEST_AS_USERS to keep the default. Workers inherit what the first process chose."""
    if "LBJAX_TEST_AS_USERS" in os.environ or "PYTEST_XDIST_WORKER" in os.environ:
        return
    chosen = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {_FLAG}".strip()}
    # A flag that this XLA does not know ends the process, so another one tries it.
    trial = [sys.executable, "-c", "import jax; jax.jit(lambda: 0)()"]
    if subprocess.run(trial, env=os.environ | chosen, capture_output=True).returncode == 0:
        os.environ.update(chosen)
