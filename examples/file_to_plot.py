"""From a CSV file of length-biased values to a picture.

    python file_to_plot.py [FILE COLUMN]

Without a file it makes one, from a simulated transect.
"""

import csv
import sys
from pathlib import Path

import jax
import numpy as np

import lbjax as lb

if len(sys.argv) == 3:
    path, column = Path(sys.argv[1]), sys.argv[2]
else:
    path, column = Path("widths.csv"), "width"
    simulated = lb.models.gamma(3, 4).sample(jax.random.key(0), 400)
    np.savetxt(path, simulated, fmt="%.3f", header=column, comments="")

with path.open(newline="", encoding="utf-8-sig") as stream:
    widths = [float(row[column]) for row in csv.DictReader(stream)]

fit = lb.fit(widths)
print(f"naive mean {np.mean(widths):.3f}, corrected mean {fit.mean:.3f}")

ax = fit.plot(band=True)
ax.set_xlabel(column, parse_math=False)
ax.figure.savefig("density.png")
