"""Run the benchmarks and print their tables: python -m benchmarks [PART ...]"""

import argparse
import os
import platform

import jax

from . import accuracy, bands, classes, durations, field, power, scaling, speed, start_up
from .calibration.report import calibration

SPEED_PARTS = {**speed.PARTS, **start_up.PARTS, **scaling.PARTS, **durations.SPEED_PARTS}
ACCURACY_PARTS = {
    **accuracy.PARTS,
    "calibration": calibration,
    **bands.PARTS,
    **power.PARTS,
    **field.PARTS,
    **durations.PARTS,
    **classes.PARTS,
}
PARTS = SPEED_PARTS | ACCURACY_PARTS
GROUPS = {"speed": list(SPEED_PARTS), "accuracy": list(ACCURACY_PARTS), "all": list(PARTS)}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument(
    "parts", nargs="*", metavar="PART", help=f"{', '.join([*GROUPS, *PARTS])} (default: speed)"
)
names = [
    name for word in parser.parse_args().parts or ["speed"] for name in GROUPS.get(word, [word])
]
if unknown := set(names) - set(PARTS):
    parser.error(f"unknown part {unknown.pop()}")

device = jax.devices()[0]
print(f"Device: {jax.device_count()} × {device.device_kind} ({device.platform})")
print(f"Host: {os.cpu_count()} cores, {platform.machine()}")
print(f"Python {platform.python_version()}, jax {jax.__version__}")
for name in names:
    print(f"\n### {name}\n", flush=True)
    PARTS[name]()
