"""A program with full type annotations, which `mypy --strict` accepts."""

from typing import TypedDict

import jax
import jax.numpy as jnp

import barycenter_jax as bj


class Line(TypedDict):
    slope: jax.Array
    offset: jax.Array


def misfit(line: Line, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((line["slope"] * x + line["offset"] - y) ** 2)


def generation(method: bj.Method, state: bj.State) -> bj.State:
    points, state = method.ask(state)
    return method.tell(state, points, jnp.sum((points - 1) ** 2, axis=1))


def main() -> None:
    x, y = jnp.arange(5.0), jnp.array([0.9, 3.2, 4.9, 7.1, 8.9])
    method: bj.Method = bj.classic(nu=20, sigma=0.2, population=8)
    guess = Line(slope=jnp.ones(()), offset=jnp.zeros(()))
    fit: bj.Result = bj.minimize(
        misfit, guess, method=method, args=(x, y), bounds=(-9, 9)
    )
    line: Line = fit.x
    print(f"slope {float(line['slope']):.2f} after {int(fit.nfev)} evaluations")

    state = method.init(0, jnp.zeros(2))
    for _ in range(20):
        state = generation(method, state)
    print(method.estimate(state), bj.Status(int(method.status(state))).name)


if __name__ == "__main__":
    main()
