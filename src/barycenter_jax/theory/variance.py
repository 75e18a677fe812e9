"""Theorem 2: near a minimum, curvature shrinks the step's variance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from barycenter_jax.base import checks
from barycenter_jax.base.pytrees import PyTree, pytree
from barycenter_jax.base.types import Key, Objective
from barycenter_jax.theory import engine
from barycenter_jax.theory.step import ClassicStep, Terms
from barycenter_jax.theory.verdict import Check, Sides, centred, judge, support


def step_square(exact: Any, terms: Terms) -> jax.Array:
    """Var[step] is about the mean of Sigma F^2 - 2 nu Sigma F^2 (1 - F) hess f Sigma.

    With the gradient's term as well, the mean is E[step step'] exactly.
    """
    f, sigma, nu = terms.share, terms.covariance, terms.nu
    theorem = f**2 * (sigma - 2 * nu * (1 - f) * (sigma @ terms.hessian @ sigma))
    pull = jnp.matmul(sigma, terms.gradient)
    factor = 2 * nu**2 * (2 * f - 3 * f**2) * f * (1 - f)
    return theorem + jnp.where(exact, factor, 0) * jnp.outer(pull, pull)


def check_variance(
    fun: Objective,
    x: PyTree,
    *,
    key: Key = 0,
    samples: int = 1_000_000,
    nu: ArrayLike = 1.0,
    sigma: PyTree = None,
    covariance: ArrayLike | None = None,
    mass: ArrayLike | None = None,
    exact: bool = False,
    formula: Callable[[Terms], jax.Array] | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Check:
    """Compares the variance of the step of `classic` from `x` with theorem 2.

    The theorem is an approximation for a small Sigma, and agrees if it is within 5%.
    With `exact`, E[step step'] is compared with the exact form, which holds anywhere.
    `fun` needs a continuous gradient. The other arguments are those of `check_descent`.

    >>> check_variance(lambda x: x @ x, [0.0, 0.0], sigma=0.05, samples=100_000).message
    'agrees'

    Returns:
      A `Check` of a (d, d) matrix.
    """
    checks.check_number("nu", nu, checks.POSITIVE)
    formula = formula or jax.tree_util.Partial(step_square, np.asarray(exact))
    search = ClassicStep.of(fun, x, formula, nu, sigma, covariance, mass)
    run = engine.Sampling.of(key, samples, len(search.x) ** 2, progress, mesh)
    found = engine.measure(_Variance(search, exact), run)
    return judge(
        found,
        exact=exact,
        rounding=search.rounding(2),
        smooth=search.is_smooth(order=2),
    )


@pytree
class _Variance:
    search: ClassicStep
    exact: Any

    def sampler(self) -> engine.Sampler:
        def sample(stream: jax.Array, step: jax.Array) -> tuple[Any, ...]:
            move, predicted, weight = self.search.step(stream, step)
            square = move[:, None] * move[None]
            return square, square - predicted, weight, move

        return sample

    def conclude(self, found: engine.Moments) -> Sides:
        square, difference, weight, mean = found.mean
        _, error, _, mean_error = found.standard_error()
        mean = jnp.where(self.exact, 0, mean)
        measured, error = centred(square, error, mean, mean_error)
        weighty = support(found.samples, weight, found.variance[2])
        return Sides(measured, square - difference, error, weighty)
