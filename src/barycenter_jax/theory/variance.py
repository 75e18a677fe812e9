"""Theorem 2: near a minimum, curvature shrinks the step's variance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from barycenter_jax.base import checks
from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.theory import engine
from barycenter_jax.theory.subject import Subject, Terms
from barycenter_jax.theory.verdict import Check, judge, support


def step_variance(terms: Terms) -> jax.Array:
    """Var[step] is about the mean of Sigma F^2 - 2 nu Sigma F^2 (1 - F) hess f Sigma."""
    f, sigma = terms.share, terms.covariance
    return f**2 * (sigma - 2 * terms.nu * (1 - f) * (sigma @ terms.hessian @ sigma))


def second_moment(terms: Terms) -> jax.Array:
    """With the gradient's term as well, the mean is E[step step'] exactly."""
    f, pull = terms.share, terms.covariance @ terms.gradient
    factor = 2 * terms.nu**2 * (2 * f - 3 * f**2) * f * (1 - f)
    return step_variance(terms) + factor * jnp.outer(pull, pull)


def check_variance(
    fun: Callable[[Any], Any],
    x: PyTree,
    *,
    key: Any = 0,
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
    """
    checks.check_number("nu", nu, checks.POSITIVE)
    formula = formula or (second_moment if exact else step_variance)
    subject = Subject.of(fun, x, formula, nu, sigma, covariance, mass)
    run = engine.Run.of(key, samples, len(subject.x) ** 2, progress, mesh)
    return _check(subject, run, bool(exact))


@jax.jit(static_argnums=2)
def _check(subject: Subject, run: engine.Run, exact: bool) -> Check:
    centre = 0 if exact else engine.pilot(lambda *draw: subject.step(*draw)[0], run)

    def sampler(stream: jax.Array, step: jax.Array) -> tuple[jax.Array, ...]:
        move, predicted, weight = subject.step(stream, step)
        move -= centre
        square = move[:, None] * move[None]
        return square, square - predicted, weight, move

    found = engine.moments(sampler, run)
    square, difference, weight, offset = found.mean
    return judge(
        square if exact else square - jnp.outer(offset, offset),
        square - difference,
        found.standard_error()[1],
        exact=exact,
        support=support(found.count, weight, found.variance[2]),
        smooth=subject.is_smooth(run.words, order=2),
    )
