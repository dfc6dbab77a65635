"""The wait in a new process, against one that only imports jax and optax and jits a sum."""

import functools
import tempfile
from pathlib import Path

import numpy as np

from .measure import biased_sample, duration, new_process, race, table

BARE = "import jax, optax; jax.jit(lambda x: x.sum())(jax.numpy.ones(100)).block_until_ready()"
SHRUBS = Path(__file__).parents[2] / "shared" / "data" / "shrub.csv"


def _against_the_bare_process(words: tuple[str, ...], **settings: str) -> str:
    bare = functools.partial(new_process, "-c", BARE)
    before, ours, after = race(
        bare, functools.partial(new_process, *words, **settings), bare, rounds=3
    )
    return f"{duration(ours.seconds)}, {2 * ours.seconds / (before.seconds + after.seconds):.1f}×"


def first_calls() -> None:
    one_fit = (
        "import numpy as np, lbjax as lb; y = np.random.default_rng(0).gamma(4, size=800); "
        "lb.fit(y).pdf(y).block_until_ready()"
    )
    scripts = {
        "import, `lb.fit` of 800 values, `pdf`": ("-c", one_fit),
        "`benchmarks/first_calls.py`": (str(Path(__file__).with_name("first_calls.py")),),
    }
    rows = ([name, _against_the_bare_process(words)] for name, words in scripts.items())
    table(("a new process", "time, and over the bare one"), rows)


def command() -> None:
    y, rows = biased_sample(500), np.arange(500)
    columns = np.c_[y, rows % 40, y * np.random.default_rng(1).random(500), rows % 3 > 0]
    with tempfile.TemporaryDirectory() as folder:
        for name, size in (("short", 89), ("long", 500)):
            header = "Width,plot,entry,event"
            np.savetxt(f"{folder}/{name}", columns[:size], "%.3f", ",", header=header, comments="")
        # The shrubs are other people's data. Without them, as many simulated rows stand in.
        files = str(SHRUBS) if SHRUBS.exists() else f"{folder}/short", f"{folder}/long"
        short, long = (("-m", "lbjax", "fit", file, "--column", "Width") for file in files)
        commands = {
            "89 shrubs": short,
            "with `--json`": (*short, "--json"),
            "with `--band --plot`": (*short, "--band", "--plot", f"{folder}/picture.png"),
            "500 durations": (*long, "--entry", "entry", "--event", "event"),
        }
        cases = {"XDG_CACHE_HOME": folder}, {"LBJAX_NO_CACHE": "1"}
        found = (
            [name, *(_against_the_bare_process(words, **case) for case in cases)]
            for name, words in commands.items()
        )
        table(("`lbjax fit`", "from its second run", "with no cache"), found)


PARTS = {part.__name__: part for part in (first_calls, command)}
