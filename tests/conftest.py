import csv
import gc
import os
import time
from pathlib import Path

import hypothesis
import jax
import numpy as np
import pytest

from . import quick_compiling

os.environ["MPLBACKEND"] = "agg"
# The tests keep every core busy, and OpenBLAS's threads then mostly wait on each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
quick_compiling.choose_flags()
# Tracing makes millions of objects, and by default the collector keeps walking through them.
gc.set_threshold(100_000, 20, 100)
# Noting where each operation came from slows lowering, and only profilers read it.
jax.config.update("jax_traceback_in_locations_limit", 0)
hypothesis.settings.register_profile(
    "quick", max_examples=12, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
MEMORY_MAPS = Path("/proc/self/maps")
_CACHE_KEY = jax.make_user_context(default_value=None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each real sample has a length of its own, so its tests share no program with the others."""
    for item in items:
        if "shared_data" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.slow)


def pytest_sessionfinish():
    """At its end pytest collects garbage five times, which takes seconds with JAX's caches full."""
    gc.freeze()


@pytest.fixture
def float64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def compilations(request):
    """A list that grows by one with each compilation during the test."""
    events, listening = [], [True]

    def count(event, *_, **__):
        if listening and event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(count)
    # With a key of its own the test finds JAX's caches empty, and the others keep their programs.
    with _CACHE_KEY(request.node.nodeid):
        yield events
    listening.clear()


@pytest.fixture(autouse=True)
def _compile_for_this_test(request):
    """Unless all are, only tests marked `optimised` are optimised."""
    quick = not quick_compiling.AS_USERS and request.node.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", quick)
    start = time.monotonic()
    yield
    # Thousands of compiled programs would use up the 65,530 memory maps that Linux allows. Counting
    # them is slow, so it is skipped after a test that had no time to compile much.
    compiled = time.monotonic() - start > 0.5 and MEMORY_MAPS.exists()
    if compiled and MEMORY_MAPS.read_bytes().count(b"\n") > 50_000:
        jax.clear_caches()


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real samples are other people's data, and ../shared/data is absent")
    return SHARED_DATA


def _column(path, name, delimiter=","):
    with path.open(newline="") as stream:
        return np.array([float(row[name]) for row in csv.DictReader(stream, delimiter=delimiter)])


@pytest.fixture(scope="session")
def shrubs(shared_data):
    return _column(shared_data / "shrub.csv", "Width", ";")


@pytest.fixture(scope="session")
def trees(shared_data):
    return _column(shared_data / "german_nfi_trees.csv", "dbh_cm")


@pytest.fixture(scope="session")
def alcohol(shared_data):
    return _column(shared_data / "fars2019_bac.csv", "bac")


@pytest.fixture(scope="session")
def real_table(shared_data):
    """A real sample's columns, by name."""
    return lambda name: np.genfromtxt(
        shared_data / name, None, delimiter=",", names=True, encoding="utf-8"
    )
