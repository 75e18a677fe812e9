"""The randomized barycenter search, as published."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax.typing import ArrayLike

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes, xp
from barycenter_jax.base.closures import Closure
from barycenter_jax.base.pytrees import PyTree, pytree, replace, saved, static
from barycenter_jax.base.types import (
    Array,
    Flag,
    Frame,
    Indices,
    Points,
    Scalar,
    Values,
    Vector,
)
from barycenter_jax.formula import summary as formula
from barycenter_jax.formula.summary import Interference, Summary
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.failures import widen
from barycenter_jax.methods.method import Method
from barycenter_jax.methods.protocol import Clock, Context, Report, Rule
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.scales import as_scales, scales
from barycenter_jax.problem.space import Space

# Below this coherence, complex weights have cancelled and eta is mostly rounding.
_LEAST_COHERENCE = 1e-4


_scheduled = jax.jit(Closure.__call__)


@pytree
class ClassicState:
    """The summary of all test points, the estimate's last move, and a factor on sigma."""

    summary: Summary = saved("summary")
    last_move: Vector = saved("last move")
    reach: Scalar = saved("reach")


@pytree
class ClassicRule(Rule):
    """Test at the estimate plus a curiosity, and merge what was found."""

    nu: Array
    momentum: Array
    forgetting: Array
    sigma: Array | Closure
    factor: Frame | None  # the transposed Cholesky factor of the covariance
    domain: Domain
    space: Space
    population: int = static()

    learns_from_part: ClassVar[bool] = True
    family: ClassVar[str] = "classic"

    @property
    def size(self) -> int:
        return self.population

    def begin(self, clock: Clock, x0: Vector) -> tuple[ClassicState, Flag]:
        zero = xp.zeros_like(x0[0])
        interference = None
        if np.iscomplexobj(self.nu):
            phase, moment = (xp.zeros_like(x, self.nu.dtype) for x in (zero, x0))
            interference = Interference(phase, moment, self._origin(x0))
        # m_0 = 0: the start carries no weight.
        summary = Summary(self.nu, zero + np.inf, zero, zero, x0, interference)
        return ClassicState(summary, xp.zeros_like(x0), zero + 1), self._is_valid()

    def curiosity(self, state: ClassicState, clock: Clock, rows: Indices) -> Points:
        """z ~ N(xi (xhat_{n-1} - xhat_{n-2}), Sigma)."""
        noise = (
            self._normals(clock, rows) if clock.presampled is None else clock.presampled
        )
        noise = noise.astype(state.reach.dtype)
        if self.factor is not None:
            noise = lanes.matmul(noise, self.factor)
        deviation = state.reach * self.sigma_at(clock.step)
        return (self.momentum * state.last_move)[None] + deviation[None] * noise

    def draw(self, state: ClassicState, clock: Clock, rows: Indices) -> Draws:
        points = self._position(state.summary) + self.curiosity(state, clock, rows)
        return Draws(lanes.materialize(self.domain.nearest(points)))

    def learn(self, state: ClassicState, clock: Clock, cloud: Cloud) -> ClassicState:
        origin = self._origin(state.last_move)

        def digest(draws: Draws, values: Values) -> Summary:
            weighing = formula.weigh(values, self.nu)
            return formula.summarize_points(draws.points, weighing, self.nu, origin)

        found = cloud.fold(digest, cloud.outcome.feasible_values(), np.nan)
        # nu may follow a schedule, through optax.inject_hyperparams.
        known = replace(state.summary, nu=self.nu)
        summary = formula.merge_pair(formula.forget(known, self.forgetting), found)
        return ClassicState(
            replace(summary, nu=state.summary.nu),
            self._position(summary) - self._position(state.summary),
            xp.where(summary.least < np.inf, 1, widen(state.reach)),
        )

    def report(self, state: ClassicState) -> Report:
        return Report(self.domain.nearest(self._position(state.summary)), self.nu)

    def moved_to(self, state: ClassicState, x: Vector) -> ClassicState:
        mean = x + (state.summary.mean - self._position(state.summary))
        summary = replace(state.summary, mean=mean)
        return replace(state, summary=summary)

    def presample(self, clock: Clock) -> Points:
        return self._normals(clock, xp.arange(self.size, clock.stream))

    def _normals(self, clock: Clock, rows: Indices) -> Points:
        return sampling.normal(clock.stream, clock.step, rows, self.space.dimension)

    def sigma_at(self, step: Any) -> Vector:
        """sigma for each coordinate, after so many asks."""
        if not isinstance(self.sigma, Closure):
            return self.sigma

        def spread(schedule: Closure, step: Array) -> Array:
            return self.space.spread("sigma", _scheduled(schedule, step))

        return lanes.each(spread, self.sigma, step.reshape(-1))

    def _is_valid(self) -> Flag:
        """Whether the settings, which may be traced, are in range."""
        valid = (
            checks.TEMPERATURE.holds(self.nu)
            & checks.MOMENTUM.holds(self.momentum)
            & checks.FORGETTING.holds(self.forgetting)
            & checks.POSITIVE.holds(self.sigma_at(np.int32(0))).all(axis=0)
        )
        is_definite = self.factor is None or xp.isfinite(self.factor).all(axis=(0, 1))
        return valid & is_definite

    def _position(self, summary: Summary) -> Vector:
        """The estimate, within the bounds. If complex weights cancel, it is their moduli's."""
        x = summary.mean
        if summary.interference is not None:
            coherent = summary.coherence > _LEAST_COHERENCE
            x = xp.where(coherent, formula.position(summary), x)
        return clip(x, self.domain.box)

    def _origin(self, like: Vector) -> Vector:
        """The origin of a complex nu: the lower bounds, or -inf for none."""
        box = self.domain.box
        return xp.full_like(like[:, :1], -np.inf) if box is None else box.lower


@pytree
class Classic(Method):
    """The checked options of `classic`."""

    nu: Any
    sigma: Any
    covariance: Any
    momentum: Any
    forgetting: Any
    population: int = static()

    def _rule(self, space: Space, domain: Domain, context: Context) -> ClassicRule:
        if domain.counts.equalities or (domain.kinds and any(domain.kinds.categories)):
            raise ValueError(
                "classic takes no equalities, which its test points would never meet, "
                "and no categories, which have no mean. Use method=adaptive()."
            )
        sigma, factor = self.sigma, None
        if self.covariance is not None:
            if self.covariance.shape[0] != space.dimension:
                raise ValueError(
                    f"covariance must have shape {(space.dimension,) * 2} for this x0, "
                    f"got {self.covariance.shape}."
                )
            factor = xp.cholesky(xp.asarray(self.covariance, space.dtype)).T
            sigma = 1.0 if sigma is None else sigma
        return ClassicRule(
            formula.as_nu(self.nu, space.dtype),
            xp.asarray(self.momentum, space.dtype),
            xp.asarray(self.forgetting, space.dtype),
            sigma if isinstance(sigma, Closure) else scales(space, sigma, domain.box),
            factor,
            domain,
            replace(space, fixed=()),
            self.population,
        )


def classic(
    *,
    nu: ArrayLike = 1.0,
    sigma: PyTree | Callable[[Array], PyTree] = None,
    covariance: ArrayLike | None = None,
    momentum: ArrayLike = 0.0,
    population: int = 1,
    forgetting: ArrayLike = 1.0,
) -> Method:
    """The paper's search: test around the estimate, and merge every point into it.

    x_n = xhat_{n-1} + z_n, with z_n ~ N(momentum (xhat_{n-1} - xhat_{n-2}), Sigma), and
    xhat_n is the barycenter of all test points so far. Points are clipped to the bounds
    and rounded where they must be integers. An infeasible point gets no weight.

    >>> import barycenter_jax as bj
    >>> method = classic(nu=20, sigma=0.2, momentum=0.5)
    >>> round(float(bj.minimize(lambda x: (x - 1) ** 2, 0.0, method=method).estimate), 1)
    1.0

    Args:
      nu: The weights are exp(-nu f). With a complex nu the estimate is
        `lower + |eta - lower|`, or Re(eta) where there is no lower bound.
      sigma: The curiosity's standard deviation: a number, a pytree like x0, or a
        schedule from the number of earlier asks to either. The default is a quarter of
        the bounds' range, or 1.
      covariance: A (d, d) matrix over the flattened x0. `sigma` then scales it.
      momentum: The paper's xi, in [0, 1).
      population: The number of points that one ask returns.
      forgetting: Each tell multiplies the earlier mass by this factor in (0, 1].

    Returns:
      A `Method`, for a driver, for `as_optax`, or to ask and tell.
    """
    checks.check_number("nu", nu, checks.TEMPERATURE)
    checks.check_number("momentum", momentum, checks.MOMENTUM)
    checks.check_number("forgetting", forgetting, checks.FORGETTING)
    return Classic(
        checks.as_float(nu),
        as_schedule(sigma),
        None if covariance is None else as_covariance(covariance),
        checks.as_float(momentum),
        checks.as_float(forgetting),
        checks.check_size("population", population),
    )


def as_schedule(sigma: Any) -> Any:
    """Checks a sigma that may be a schedule, and makes a pytree of it."""
    if not (callable(sigma) and jax.tree_util.all_leaves([sigma])):
        return as_scales(sigma)
    schedule = Closure.of(sigma, np.int32(0)).by_content()
    checks.check_values("sigma", sigma(np.int32(0)), checks.POSITIVE)
    return schedule


def as_covariance(covariance: Any) -> Any:
    """Checks that a matrix is square and, if concrete, symmetric positive definite."""
    matrix = (
        covariance
        if hasattr(covariance, "shape")
        else xp.of(covariance).asarray(covariance)
    )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"covariance must be a square matrix, got shape {matrix.shape}."
        )
    checks.check_fits(
        "covariance and its factor", 8 * matrix.size, "Give sigma for each coordinate."
    )
    if not checks.is_traced(matrix):
        host = np.asarray(matrix, float)
        checks.check_values("covariance", host, checks.FINITE)
        symmetric = np.allclose(host, host.T, rtol=1e-4, atol=1e-6 * abs(host).max())
        try:
            np.linalg.cholesky(host if symmetric else -np.eye(1))
        except np.linalg.LinAlgError:
            raise ValueError(
                f"covariance must be symmetric and positive definite, got {matrix}."
            ) from None
    return matrix
