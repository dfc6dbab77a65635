"""One study, shared between processes. Start this once for each of them, on any machines:

    python several_processes.py HOST:PORT PROCESSES INDEX

HOST is the machine of process 0. On a cluster that JAX recognises, such as Slurm,
`jax.distributed.initialize()` needs no arguments.
"""

import sys

import jax

import lbjax as lb

address, processes, index = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
jax.distributed.initialize(
    address,
    processes,
    index,
    coordinator_bind_address=address,
    cluster_detection_method="deactivate",
)

model = lb.models.mixture(
    [lb.models.gamma(6, 6), lb.models.normal(3, 0.4)], [2, 1], name="two modes"
)
result = lb.study.run([model], [100, 400], ["rule_of_thumb", "auto"], replications=100)
if index == 0:
    print(f"{jax.device_count()} devices in {jax.process_count()} processes")
    print(result)
