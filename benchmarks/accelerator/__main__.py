"""Check lbjax on this machine's GPU against float64 on the host, and then time it.

With no GPU it runs the accelerator's branches on the CPU. It exits with 1 if a result disagrees or
cannot be computed. A time that misses its aim is only reported.
"""

import argparse
import os
import platform
import sys
import time
from collections.abc import Sequence

import jax

import lbjax as lb
from lbjax.study._step import cores

from . import cases, report, running


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("--only", choices=("right", "fast"), help="print just one of the tables")
    parser.add_argument("--size", choices=cases.SIZES, help="default: full on a GPU, else small")
    arguments, start = parser.parse_args(argv), time.monotonic()
    sys.stdout.reconfigure(line_buffering=True, encoding="utf-8")
    # JAX would take most of the GPU's memory, which a notebook that starts this may already hold.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    named = os.environ.get("JAX_PLATFORMS")
    try:
        device = jax.devices()[0]
    except (RuntimeError, AssertionError) as error:  # the latter for "cuda" where there is no GPU
        sys.exit(f"JAX cannot start {named or 'its device'}: check its installation. {error}")
    if on_cpu := device.platform == "cpu":
        print(f"JAX sees no GPU{f' with JAX_PLATFORMS={named}' if named else ''}.")
        print("The CPU runs the accelerator's branches, so no time here is a GPU's.")
    sizes = cases.SIZES[arguments.size or ("small" if on_cpu else "full")]
    print(f"Device: {device.device_kind} ({device.platform}), in float32")
    print(f"Host: {cores()} cores, {platform.machine()}")
    print(f"Python {platform.python_version()}, jax {jax.__version__}, lbjax {lb.__version__}")
    failures = []
    with running.sides() as sides:
        if arguments.only != "fast":
            print("\n### Right\n\nDifferences are shares of an array's largest element.\n")
            failures += report.right(sides, cases.checks(sizes))
        if arguments.only != "right":
            print(f"\n### Fast{' (on a CPU, not a GPU)' * on_cpu}\n")
            failures += report.fast(sides, cases.races(sizes))
    verdict = f"FAILED: {'; '.join(failures)}" if failures else "Nothing failed"
    print(f"\n{verdict}, in {(time.monotonic() - start) / 60:.1f} minutes.")
    return bool(failures)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
