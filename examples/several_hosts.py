"""Searches and a theorem check across several processes, with `jax.distributed`.

On each host: python examples/several_hosts.py COORDINATOR:PORT PROCESSES RANK
With no arguments, it starts two processes on this machine's loopback.
"""

import socket
import subprocess
import sys
from typing import Any

import jax
import numpy as np

import barycenter_jax as bj
from barycenter_jax.problems import rosenbrock


def work(mesh: jax.sharding.Mesh | None) -> dict[str, Any]:
    """Every process passes the same arguments, and every process gets the whole result."""
    starts = np.random.default_rng(0).uniform(-1, 1, (1001, 2))
    options = {"max_evals": 50, "mesh": mesh}
    many = bj.minimize_many(
        rosenbrock, starts, method=bj.classic(nu=0.1, sigma=0.1), **options
    )
    one = bj.minimize(rosenbrock, starts[0], method=bj.classic(population=7), **options)
    check = bj.theory.check_descent(rosenbrock, [0.0, 0.0], sigma=0.1, mesh=mesh)
    return {
        "searches": many.estimate,
        "population": one.estimate,
        "theorem 1": check.measured,
    }


def join(coordinator: str, processes: int, rank: int) -> None:
    jax.distributed.initialize(
        coordinator, processes, rank, coordinator_bind_address=coordinator
    )
    together, alone = work(jax.sharding.Mesh(jax.devices(), "devices")), work(None)
    for name, result in together.items():
        gap = np.abs(np.asarray(result) - np.asarray(alone[name])).max()
        print(
            f"rank {rank}, {name}: {jax.device_count()} devices differ from one by {gap:.1e}"
        )
        if not gap < 1e-3:
            raise SystemExit("That is more than rounding.")


def launch_two() -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, __file__, coordinator, "2", rank])
        for rank in "01"
    ]
    try:
        raise SystemExit(max(abs(worker.wait(timeout=300)) for worker in workers))
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        launch_two()
    else:
        join(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
