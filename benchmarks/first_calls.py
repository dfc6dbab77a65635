"""What a newcomer does first, as a script that `python -m benchmarks first_calls` times."""

import os

import numpy as np

import lbjax as lb

os.environ["MPLBACKEND"] = "agg"
rng = np.random.default_rng(0)

trees = 7 + rng.gamma(4, 6, 900)
fit = lb.fit(trees, bias="area", cluster=rng.integers(0, 90, 900), support=(7, np.inf))
print(repr(fit), fit.mean_interval(), fit.quantile_interval(0.5))
fit.plot(band=True)

for size in (60, 150, 400, 1000, 3000, 10_000, 30_000):
    print(lb.fit(rng.gamma(4, size=size)).grid()[1])

durations = lb.fit(rng.gamma(4, size=500), event=rng.random(500) < 0.7)
print(durations.survival([1.0, 2.0, 4.0]))
