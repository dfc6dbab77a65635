"""Compiling is most of the suite's time, and XLA's older CPU generator takes half as long."""

import os
import subprocess
import sys

# Set LBJAX_TEST_AS_USERS to compile every test with the generator and optimisation that users get.
AS_USERS = "LBJAX_TEST_AS_USERS" in os.environ
_OLDER_GENERATOR = "--xla_cpu_use_fusion_emitters=false"
# The tests keep every core busy, so splitting a program between threads only adds work.
_IN_ONE_PART = "--xla_cpu_parallel_codegen_split_count=1"


def choose_flags():
    """Workers inherit what the first process chose."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        return
    for flag in [_IN_ONE_PART] if AS_USERS else [_IN_ONE_PART, _OLDER_GENERATOR]:
        chosen = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {flag}".strip()}
        # A flag that this XLA does not know ends the process, so another one tries it.
        trial = [sys.executable, "-c", "import jax; jax.jit(lambda: 0)()"]
        if subprocess.run(trial, env=os.environ | chosen, capture_output=True).returncode == 0:
            os.environ.update(chosen)
