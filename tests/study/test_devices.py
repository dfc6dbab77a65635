import json
from concurrent.futures import ThreadPoolExecutor

import pytest

import lbjax as lb

from ..processes import free_port, succeed
from .rows import assert_rows_agree

ARGUMENTS = [2, 4], [50], ["rule_of_thumb", "cv"], 23, 0, "gaussian"
SCRIPT = f"""
import json, sys
import jax
devices, processes, index, port = map(int, sys.argv[1:5])
jax.config.update("jax_num_cpu_devices", devices)
if processes > 1:
    address = f"127.0.0.1:{{port}}"
    jax.distributed.initialize(
        address, processes, index, coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
import lbjax as lb
assert jax.device_count() == 4
first, resumed = (lb.study.run(*{ARGUMENTS}, out=sys.argv[5]).rows() for _ in range(2))
assert first == resumed
print("ROWS", json.dumps(first))
"""


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.exhaustive
def test_four_devices_agree_with_one(processes, tmp_path):
    port = free_port()

    def rows(index):
        printed = succeed(
            "-c", SCRIPT, 4 // processes, processes, index, port, tmp_path / str(index)
        )
        return json.loads(printed.split("ROWS")[1].splitlines()[0])

    with ThreadPoolExecutor() as pool:
        results = list(pool.map(rows, range(processes)))
    expected = lb.study.run(*ARGUMENTS, progress=False).rows()
    for result in results:
        for row, wanted in zip(result, expected, strict=True):
            assert_rows_agree(row, wanted)
    assert [path.name for path in tmp_path.iterdir()] == ["0"]
