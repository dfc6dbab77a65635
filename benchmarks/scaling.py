"""How time and memory grow with the sample, the replications and the file."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import lbjax as lb
from lbjax._cli.flags import parse
from lbjax._cli.rows import read

from .measure import biased_sample, duration, new_process, race, table, timed

SIZES = (10**5, 10**6, 10**7)
X = np.linspace(0.5, 8, 100)
WORKS = {
    "fixed h, grid": lambda y: lb.fit(y, 0.1).grid(1024),
    "auto": lambda y: lb.fit(y).bandwidth,
    "cv": lambda y: lb.fit(y, "cv").bandwidth,
    "pdf at 100 points": lambda y: lb.fit(y, 0.1).pdf(X),
    "simultaneous band": lambda y: lb.fit(y, 0.1).band(jax.random.key(0), X, simultaneous=True),
}
PEAK_MEMORY = """
import resource, sys
if sys.platform == "linux":  # where ru_maxrss starts from the parent's
    print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**10)
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""
STUDY = """
import sys, lbjax as lb
lb.study.run([3], [500], replications=int(sys.argv[1]), progress=False)
"""
COMPARISON = """
import sys, numpy as np, lbjax as lb
rng, plot = np.random.default_rng(0), np.arange(n := int(sys.argv[1])) // 50
design = {"weights": rng.uniform(1, 3, n), "cluster": plot, "strata": plot // 100}
assert lb.compare(rng.gamma(4, size=n), rng.random(n) < 0.5, **design).status == 0
"""
BY_STAND = """
import sys, lbjax.__main__
sys.argv[1:] = ["fit", sys.argv[1], "--column", "dbh", "--by", "stand", "--cluster", "stand,plot"]
assert lbjax.__main__.command() == 0
"""


def growth() -> None:
    samples = [biased_sample(n) for n in SIZES]

    def rows() -> Iterator[list[str]]:
        for name, work in WORKS.items():
            timings = race(*(functools.partial(work, y) for y in samples), rounds=3)
            memory = [
                jax.jit(work).lower(y).compile().memory_analysis().temp_size_in_bytes
                for y in samples
            ]
            yield [
                name,
                *(
                    f"{duration(t.seconds)}, {m / 1e6:.0f} MB"
                    for t, m in zip(timings, memory, strict=True)
                ),
            ]

    table(("time, working memory", *(f"n = {n:,}" for n in SIZES)), rows())


def study_memory() -> None:
    rows = ([f"{count:,}", _cost(STUDY, count)[1]] for count in (1000, 10_000))
    table(("replications", "peak memory"), rows)


def _cost(program: str, argument: object) -> list[str]:
    """The time and the peak memory of a new process."""
    run = functools.partial(new_process, "-c", program + PEAK_MEMORY, str(argument))
    seconds, printed = timed(lambda: run(LBJAX_NO_CACHE="1"))
    return [duration(seconds), f"{float(printed.split()[-1]):.0f} MB"]


def long_comparison() -> None:
    table(("rows", "time", "peak memory"), ([f"{n:,}", *_cost(COMPARISON, n)] for n in SIZES))


def many_groups() -> None:
    def rows(folder: str) -> Iterator[list[str]]:
        for stands in (100, 1000, 10_000):
            trees, path = np.arange(30 * stands), Path(folder, "trees.csv")
            columns = np.c_[trees // 30, trees // 5 % 6, biased_sample(len(trees))]
            np.savetxt(path, columns, "%d,%d,%.2f", header="stand,plot,dbh", comments="")
            yield [f"{stands:,}", *_cost(BY_STAND, path)]

    with tempfile.TemporaryDirectory() as folder:
        table(("groups of 30 rows in 6 clusters", "time", "peak memory"), rows(folder))


def reading() -> None:
    y = biased_sample(10**7)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sample.csv")
        path.write_text(
            "id,width\n" + "".join(f"{k},{value:.4f}\n" for k, value in enumerate(y.tolist()))
        )
        ours, peer = race(
            lambda: read(parse(["fit", str(path), "--column", "width"])).columns[0].cells,
            lambda: np.loadtxt(path, delimiter=",", skiprows=1, usecols=1),
            rounds=3,
        )
    row = (
        duration(ours.seconds),
        duration(peer.seconds),
        ours.seconds / peer.seconds,
        np.array_equal(ours.result, peer.result),
    )
    table(("10⁷ rows", "`numpy.loadtxt`", "ratio", "same values"), [row])


PARTS = {
    part.__name__: part for part in (growth, study_memory, long_comparison, many_groups, reading)
}
