"""What one step asks of a GPU, for us, plain JAX and evosax: counted, or timed on one.

`count` compiles for an A100 with XLA's CUDA compiler, and needs no GPU. It gives the kernels
launched, and the times that the device waits for the host, for each call of the objective.

JAX_PLATFORMS=cpu python -m benchmarks.gpu count
python -m benchmarks.gpu time
"""

import argparse
import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import barycenter_jax as bj
from barycenter_jax.base import sizes
from barycenter_jax.drivers.compiled import phases
from barycenter_jax.drivers.compiled.tile import Runner
from barycenter_jax.methods.adaptive.stages import Stage
from barycenter_jax.problems import rosenbrock
from benchmarks import common, speed

SEARCHES, EVALUATIONS = 3000, speed.EVALUATIONS
_TURNS = 10_000  # taken for a main loop, so that what surrounds it does not count
_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85 * 10**9,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}
_KERNELS = {"fusion", "custom-call", "sort", "copy"}
_OPERATION = re.compile(r" = .*? ([a-z][a-z-]*)\(")


@dataclasses.dataclass(frozen=True, order=True)
class Work:
    waits: int = 0
    kernels: int = 0
    marks: int = 0  # Fourier transforms, which stand for calls of a marked objective

    def plus(self, other: "Work", times: int = 1) -> "Work":
        pairs = zip(dataclasses.astuple(self), dataclasses.astuple(other), strict=True)
        return Work(*(a + times * b for a, b in pairs))


class Program:
    """Optimized HLO, as the instructions of each computation."""

    def __init__(self, text: str) -> None:
        self.bodies: dict[str, list[str]] = {}
        lines: list[str] = []
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(", line):
                lines = self.bodies["ENTRY" if header[1] else header[2]] = []
            else:
                lines.append(line)

    def work(self, name: str = "ENTRY", is_main: bool = True) -> Work:
        total = Work()
        for line in self.bodies[name]:
            operation = (_OPERATION.search(line) or [None, None])[1]
            total = total.plus(Work(0, operation in _KERNELS, operation == "fft"))
            if operation == "while":
                total = total.plus(self._loop(line, is_main))
            elif operation == "conditional":
                total = total.plus(self._branch(line)).plus(Work(waits=1))
        return total

    def _loop(self, line: str, is_main: bool) -> Work:
        parts = dict(re.findall(r"(condition|body)=%([\w.-]+)", line))
        if counted := re.search(r"known_trip_count\D+(\d+)", line):
            return Work().plus(self.work(parts["body"], is_main), int(counted[1]))
        turn = self.work(parts["body"], False).plus(
            self.work(parts["condition"], False)
        )
        return Work().plus(turn.plus(Work(waits=1)), _TURNS if is_main else 1)

    def _branch(self, line: str) -> Work:
        """The usual one: the cheapest of those that call the objective, if any does."""
        names = re.findall(r"%([\w.-]+)", line.split("_computation", 1)[1])
        branches = [self.work(name, False) for name in names if name in self.bodies]
        return min([branch for branch in branches if branch.marks] or branches)


def for_a100(function: Callable, *examples: Any) -> Work:
    fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA"'
    target += " dnn_version_info { major: 9 minor: 10 }"
    topology = topologies.get_topology_desc(
        "a100", "cuda", target_config=target, topology="1x1x1"
    )
    place = jax.NamedSharding(
        jax.sharding.Mesh(topology.devices[:1], "device"), jax.P()
    )
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in examples)
    with mock.patch.object(sizes, "is_cpu", lambda mesh=None: False):
        traced = jax.jit(function).trace(*shapes)
    return Program(traced.lower().compile().as_text()).work()


def ours(method: bj.Method, fun: Callable) -> Callable:
    options = {"method": method, "target": -1.0, "max_evals": EVALUATIONS}
    return lambda keys, starts: bj.minimize_many(fun, starts, key=keys, **options).fun


def phase(stage: Stage, fun: Callable) -> Callable:
    """A search in which that one phase is all that runs."""

    def alone(runner: Runner) -> bj.Result:
        searches = phases.advance(runner, stage, blind(phases.begin(runner)))
        return phases.finish(runner, searches)

    def search(keys: jax.Array, starts: jax.Array) -> jax.Array:
        with mock.patch.object(phases, "run", alone):
            return ours(bj.adaptive(), lambda x: fun(x) + stage.value)(keys, starts)

    blind = jax.lax.optimization_barrier  # or the compiler would see that it is not due
    return search


def contenders(d: int) -> dict[str, Callable[[Callable], Callable]]:
    def evosax(name: str) -> Callable[[Callable], Callable]:
        return lambda fun: jax.vmap(speed.evosax_search(name, d, fun))

    return {
        "classic": functools.partial(ours, speed.METHOD),
        "plain JAX": lambda fun: jax.vmap(functools.partial(speed.plain, fun=fun)),
        "evosax HillClimbing": evosax("HillClimbing"),
        "adaptive": functools.partial(ours, bj.adaptive()),
        "evosax CMA_ES": evosax("CMA_ES"),
    }


def count(inputs: tuple) -> None:
    def marked(x: jax.Array) -> jax.Array:
        return rosenbrock(x) + jnp.fft.fft(x).real.max()

    rows, programs = [], contenders(inputs[1].shape[1])
    del programs["adaptive"]
    for stage in Stage.LOCAL, Stage.POPULATION:
        programs[f"adaptive, {stage.name.lower()}"] = functools.partial(phase, stage)
    for name, make in programs.items():
        work, calls = (
            for_a100(make(rosenbrock), *inputs),
            for_a100(make(marked), *inputs).marks,
        )
        rows.append([name, work.kernels / calls, work.waits / calls])
    common.table(["for each call of the objective", "kernels", "waits"], rows)

    def check(x: jax.Array) -> jax.Array:
        return bj.theory.check_descent(rosenbrock, x, sigma=0.1, samples=10**9).measured

    waits = for_a100(check, inputs[1][0]).waits
    print(f"\nA theorem check of a billion samples, under jit, waits {waits} times.")


def time(inputs: tuple) -> None:
    if sizes.is_cpu():
        raise SystemExit(
            "JAX has found no accelerator, and a CPU's times would mislead."
        )
    common.announce()
    calls = {
        n: functools.partial(jax.jit(make(rosenbrock)), *inputs)
        for n, make in contenders(inputs[1].shape[1]).items()
    }
    common.table(
        [f"{SEARCHES} searches in {inputs[1].shape[1]}-D", "M evals/s", "compile s"],
        (
            [n, SEARCHES * EVALUATIONS / t.median / 1e6, t.compile]
            for n, t in common.race(calls, 5).items()
        ),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["count", "time"])
    parser.add_argument("--dimension", type=int, default=7)
    options = parser.parse_args()
    keys = jax.random.split(jax.random.key(0), SEARCHES)
    starts = jax.random.uniform(
        jax.random.key(1), (SEARCHES, options.dimension), minval=-1
    )
    {"count": count, "time": time}[options.what]((keys, starts))
