"""Print some groups of the calibration table: python -m benchmarks.calibration [GROUP ...]"""

import argparse

from .report import GROUPS, REPLICATIONS, calibration

parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
parser.add_argument("--replications", type=int, default=REPLICATIONS, help="samples in each cell")
arguments = parser.parse_args()
if unknown := set(arguments.groups) - set(GROUPS):
    parser.error(f"unknown group {unknown.pop()}")
calibration(arguments.groups, arguments.replications)
