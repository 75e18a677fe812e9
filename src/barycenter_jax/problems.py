"""Test functions, and the paper's three experiments on them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax.methods.classic import classic
from barycenter_jax.methods.method import Method

__all__ = ["EXPERIMENTS", "Experiment", "canoe", "perturbed_quadratic", "rosenbrock"]


def rosenbrock(x: jax.Array) -> jax.Array:
    """The paper's banana, in any dimension from 2. Its minimum is 0 at (1, ..., 1).

    Returns the sum of 100 (x[i + 1] - x[i]^2)^2 + (1 - x[i])^2.

    >>> float(rosenbrock(jnp.zeros(3)))
    2.0
    """
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def perturbed_quadratic(point: jax.Array) -> jax.Array:
    """A rippled bowl in 2-D. Its minimum is about 0.00202.

    Returns 10 x^2 + 4 x y + 2 y^2, with fine ripples along each axis.

    >>> round(float(perturbed_quadratic(jnp.array([0.0156, -0.0157]))), 3)
    0.002
    """

    def rippled(t: jax.Array, curvature: float) -> jax.Array:
        ripple = 1 + 0.75 * jnp.cos(70 * t) / 12
        return curvature * t**2 * ripple + jnp.cos(100 * t) ** 2 / 24

    x, y = point
    return rippled(x, 10) + rippled(y, 2) + 4 * x * y


def canoe(x: jax.Array) -> jax.Array:
    """A narrow well in a creased plateau in 2-D. Its minimum is 0 at the origin.

    Returns `(1 - exp(-|x|^2)) max(|x - c|^2, |x + c|^2)`, for c = (30, 40).

    >>> float(canoe(jnp.array([30.0, 40.0])))
    10000.0
    """
    focus = jnp.array([30, 40], jnp.result_type(x))
    farther = jnp.maximum(jnp.sum((x - focus) ** 2), jnp.sum((x + focus) ** 2))
    return -jnp.expm1(-jnp.sum(x**2)) * farther


class Experiment(NamedTuple):
    """A function with the paper's settings. The paper gives no starts; these are ours.

    >>> banana = EXPERIMENTS["banana"]
    >>> banana.nu, banana.max_evals
    (4, 81)
    """

    fun: Callable[[jax.Array], jax.Array]
    x0: tuple[float, float]
    nu: float
    momentum: float
    sigma: Callable[[jax.Array], jax.Array]
    evaluations: int

    @property
    def method(self) -> Method:
        return classic(nu=self.nu, sigma=self.sigma, momentum=self.momentum)

    @property
    def max_evals(self) -> int:
        """The paper's evaluations, and one for the final estimate."""
        return self.evaluations + 1


#: The paper's three, by name.
EXPERIMENTS = {
    "banana": Experiment(rosenbrock, (-1.2, 1), 4, 0.6, lambda n: 2 - 1.6 * n / 79, 80),
    "perturbed quadratic": Experiment(
        perturbed_quadratic, (1, 1), 1, 0.8, lambda n: 2.4 * 0.966**n, 100
    ),
    "canoe": Experiment(canoe, (-3.3, 1.2), 0.8, 0.9, lambda n: 0.982**n, 300),
}
