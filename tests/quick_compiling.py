"""Compiling is most of the suite's time, and XLA's older CPU generator takes half as long."""

import os
import subprocess
import sys

# Set LBJAX_TEST_AS_USERS to compile every test with the generator and optimisation that users get.
AS_USERS = "LBJAX_TEST_AS_USERS" in os.environ
_FLAG = "--xla_cpu_use_fusion_emitters=false"


def choose_the_older_generator():
    """Workers inherit what the first process chose."""
    if AS_USERS or "PYTEST_XDIST_WORKER" in os.environ:
        return
    chosen = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {_FLAG}".strip()}
    # A flag that this XLA does not know ends the process, so another one tries it.
    trial = [sys.executable, "-c", "import jax; jax.jit(lambda: 0)()"]
    if subprocess.run(trial, env=os.environ | chosen, capture_output=True).returncode == 0:
        os.environ.update(chosen)
