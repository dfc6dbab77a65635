import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ..processes import free_port, succeed

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


def numbers(text):
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", text)]


def test_file_to_plot(tmp_path):
    naive, corrected = numbers(succeed(EXAMPLES / "file_to_plot.py", cwd=tmp_path))
    assert (naive, corrected) == pytest.approx((1, 0.75), rel=0.1)
    assert (tmp_path / "density.png").read_bytes().startswith(b"\x89PNG")


def test_tree_diameters():
    _, mean, *_, saving = numbers(succeed(EXAMPLES / "tree_diameters.py"))
    assert mean == pytest.approx(20, rel=0.1)
    assert saving > 30


@pytest.mark.exhaustive
def test_batched_simulation():
    small, large = (
        numbers(line)[1] for line in succeed(EXAMPLES / "batched_simulation.py").splitlines()
    )
    assert 0 < large < small / 2


@pytest.mark.exhaustive
def test_several_processes():
    script, address = EXAMPLES / "several_processes.py", f"127.0.0.1:{free_port()}"
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda index: succeed(script, address, 2, index), range(2))
    assert "in 2 processes" in first and "Model two modes" in first
    assert "Model" not in second


@pytest.mark.exhaustive
def test_power_study():
    lines = succeed(EXAMPLES / "power_study.py").splitlines()
    alike, fewer, more = (numbers(line)[2] for line in lines)
    assert 2.5 <= alike <= 7.5 and 2 * alike < fewer < more
