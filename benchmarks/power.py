"""The power of `compare`'s test on plain samples, beside Kolmogorov and Smirnov's."""

import numpy as np
from scipy import stats

import lbjax as lb

from .measure import in_batches, table

REPLICATIONS = 4000
SIZES = (50, 50), (50, 300), (500, 500)
# From standard normal numbers and an effect that shrinks with the sample, to the second group.
CHANGES = {
    "none": lambda z, _: z,
    "a shift": lambda z, effect: z + 2.5 * effect,
    "a wider spread": lambda z, effect: z * np.exp(4 * effect),
    "a second peak": lambda z, effect: z + 3 * (np.modf(1e4 * np.abs(z))[0] < 1.2 * effect),
}


def power() -> None:
    ours = in_batches(lambda y, group: lb.compare(y, group, bias=None).pvalue, 100)

    def cell(change: str, n: int, m: int) -> str:
        first, z = np.split(np.random.default_rng(n + m).normal(size=(REPLICATIONS, n + m)), [n], 1)
        second = CHANGES[change](z, (1 / n + 1 / m) ** 0.5)
        pvalues = ours(np.hstack([first, second]), np.arange(n + m) >= n)
        peers = stats.ks_2samp(first, second, axis=1, method="exact").pvalue
        return ", ".join(f"{np.mean(p <= 0.05):.1%}" for p in (pvalues, peers))

    rows = ([change, *(cell(change, *sizes) for sizes in SIZES)] for change in CHANGES)
    table(["rejected at 5%: ours, theirs", *(f"{n} and {m}" for n, m in SIZES)], rows)


PARTS = {"power": power}
