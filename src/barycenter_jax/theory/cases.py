"""The standard cases of each theorem, which `barycenter-jax verify` runs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.theory.descent import check_descent
from barycenter_jax.theory.interference import check_interference
from barycenter_jax.theory.noise import check_noise
from barycenter_jax.theory.variance import check_variance
from barycenter_jax.theory.verdict import Check

SIGMA = np.array([[0.09, 0.02], [0.02, 0.04]])
POINTS, VALUES = [[1, 2], [3, 1], [2, 4], [0.5, 0.5]], [1, 0.5, 2, 3]

_INDEX = np.arange(10)
_CORRELATED = 0.6 ** np.abs(_INDEX[:, None] - _INDEX)
_X = 0.5 * np.cos(_INDEX)
_CLOUD = 0.4 + 0.5 * np.sin(np.outer(np.arange(1, 9), _INDEX + 1))


def quadratic(x: Any) -> Any:
    return (3 * x[0] ** 2 + 2 * x[0] * x[1] + 2 * x[1] ** 2) / 2


def linear(x: jax.Array) -> jax.Array:
    return 2 * x[0] + 0.7 * x[1]


def chain(x: jax.Array) -> jax.Array:
    """Smooth, coupled and not quadratic. Its minimum is at 0."""
    return jnp.sum(jnp.sqrt(1 + x**2)) + jnp.sum((x[1:] - x[:-1] ** 2) ** 2)


def _variance_at(scale: float, **options: Any) -> Check:
    return check_variance(
        quadratic, [0, 0], nu=2, mass=1, covariance=scale * SIGMA, **options
    )


def _noise_at(noise: float, **options: Any) -> Check:
    return check_noise(POINTS, VALUES, nu=2, noise=noise, **options)


_descent = partial(check_descent, nu=2)
_variance = partial(check_variance, chain, nu=2)

# Each takes `key`, `samples`, `progress` and `mesh`.
CHECKS: dict[str, Callable[..., Check]] = {
    "1 descent, quadratic": partial(
        _descent, quadratic, [1, -0.5], covariance=SIGMA, mass=0.5, drift=[0.1, 0]
    ),
    "1 descent, 10-D": partial(
        _descent, chain, _X, covariance=0.02 * _CORRELATED, drift=-0.1 * _X
    ),
    "2 variance, quadratic": partial(_variance_at, 1 / 4),
    "2 variance, 10-D": partial(_variance, 0 * _X, covariance=0.002 * _CORRELATED),
    "2 exact form, quadratic": partial(_variance_at, 1.0, exact=True),
    "2 exact form, 10-D": partial(
        _variance, _X, covariance=0.02 * _CORRELATED, exact=True
    ),
    "3 interference, box": partial(
        check_interference, linear, [0, 0], nu=1 + 4j, half_width=0.5
    ),
    "3 interference, Gaussian 10-D": partial(
        check_interference, chain, _X, nu=1 + 60j, covariance=2e-5 * _CORRELATED
    ),
    "4 noise, four points": partial(_noise_at, 0.03),
    "4 noise, 10-D": partial(check_noise, _CLOUD, chain, nu=0.5, noise=0.1),
}


class SweepCase(NamedTuple):
    parameter: str
    check: Callable[..., Check]
    grid: np.ndarray


SWEEPS = {
    "2 variance": SweepCase(
        "scale of Sigma", _variance_at, 2 ** np.linspace(-3, 0, 10)
    ),
    "4 noise": SweepCase("standard deviation", _noise_at, 2 ** np.linspace(-5, -1, 13)),
}
