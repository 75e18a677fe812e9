"""The cases of `barycenter-jax check`. Each is judged by a closed form, or NumPy in float64."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.random import Generator

from barycenter_jax.drivers.compiled import minimize_many
from barycenter_jax.formula.calls import barycenter
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.methods.classic import classic
from barycenter_jax.problems import rosenbrock
from barycenter_jax.theory import cases
from barycenter_jax.transforms.gradient import pseudo_gradient
from barycenter_jax.transforms.optimizer import as_optax

# A call, and its judge, which says whether an answer is right and what it measured.
Case = tuple[Callable[[], Any], Callable[[Any], tuple[Any, str]]]

_NEARLY_ALL = 0.99
_SIGMAS = 5  # A right answer misses by so many standard errors once in a million times.
_THEOREM_SECONDS, _FEWEST_SAMPLES = 2.0, 10**6


def _valley(x: Any) -> np.ndarray:
    """Rosenbrock's function of each row."""
    x = np.asarray(x, float)
    return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2, axis=1)


def _formula(random: Generator, small: bool) -> Case:
    points = random.normal(3, 1, (10**4 if small else 10**6, 10)).astype("f")
    values, nus = np.sum((points - 3) ** 2, axis=1), np.array([0.1, 1, 10], "f")
    inputs = jax.device_put((points, values, nus))

    def judge(found: Any) -> tuple[Any, str]:
        weights = np.exp(-nus[:, None] * values.astype(float))
        miss = np.abs(found - weights @ points / weights.sum(axis=1)[:, None]).max()
        return miss < 1e-4, f"{len(points):,} points; off by {miss:.1e}"

    return partial(jax.jit(jax.vmap(barycenter, (None, None, 0))), *inputs), judge


def _classic(random: Generator, small: bool) -> Case:
    starts, nu, sigma, steps = np.zeros((2**10 if small else 2**17, 2)), 4.0, 0.1, 300

    def judge(found: Any) -> tuple[Any, str]:
        estimate, mass = starts[: 2**13], 0.0
        for _ in range(steps - 1):
            point = random.normal(estimate, sigma)
            weight = np.exp(-nu * _valley(point))[:, None]
            mass = mass + weight
            estimate = estimate + weight / mass * (point - estimate)
        ours, theirs = _valley(found.estimate), _valley(estimate)
        error = np.hypot(*(x.std() / len(x) ** 0.5 for x in (ours, theirs)))
        apart = abs(ours.mean() - theirs.mean()) / error
        return apart < _SIGMAS, f"{len(starts):,} searches; off by {apart:.1f} errors"

    method = classic(nu=nu, sigma=sigma)
    return partial(
        minimize_many, rosenbrock, starts.astype("f"), method=method, max_evals=steps
    ), judge


def _adaptive(dtype: type, target: float, random: Generator, small: bool) -> Case:
    count = 2**8 if small else 2**14
    starts: np.ndarray = random.uniform(-2, 2, (count, 5)).astype(dtype)

    def judge(found: Any) -> tuple[Any, str]:
        solved = _valley(found.x) < 2 * target
        is_right = solved.mean() >= _NEARLY_ALL and solved[found.converged].all()
        return is_right, f"{len(starts):,} searches; {solved.mean():.1%} solved"

    options: dict[str, Any] = {"target": target, "max_evals": 10_000, "jit": True}
    return partial(minimize_many, rosenbrock, starts, **options), judge


def _fits(dtype: type, jit: bool, random: Generator, small: bool) -> Case:
    """In float32 they are from residuals, and in float64 from the sum of squares."""
    count, observations, d = 2**14 if jit and not small else 2**8, 60, 5
    design = random.uniform(size=(observations, d)).astype("f")
    truths = random.uniform(0.2, 0.6, (count, d))
    signals = random.normal(np.exp(-truths @ design.T), 0.002).astype("f")

    def misses(p: jax.Array, signal: jax.Array) -> jax.Array:
        return jnp.exp(-design @ p) - signal

    def call() -> Any:
        return minimize_many(
            misses if dtype == np.float32 else lambda *a: jnp.sum(misses(*a) ** 2),
            np.full((count, d), 0.3, dtype),
            residuals=dtype == np.float32,
            args=(signals,),
            in_axes=0,
            method=adaptive(restarts=0),
            errors="squares",
            observations=observations,
            jit=jit,
        )

    def judge(found: Any) -> tuple[Any, str]:
        best = truths
        for _ in range(8):  # Gauss-Newton
            model = np.exp(-best @ design.T)
            slopes, residuals = model[..., None] * design, model - signals
            inverse = np.linalg.inv(slopes.mT @ slopes)
            best = best + (inverse @ (slopes.mT @ residuals[..., None]))[..., 0]
        variance = np.sum(residuals**2, axis=1)[:, None] / (observations - d)
        std = np.sqrt(variance * np.diagonal(inverse, axis1=1, axis2=2))
        fitted = np.all(abs(found.x - best) < std / 2, axis=1).mean()
        agree = np.all(abs(found.std / std - 1) < 0.1, axis=1).mean()
        detail = f"{count:,} fits; {fitted:.1%} fitted, {agree:.1%} with right errors"
        return min(fitted, agree) >= _NEARLY_ALL, detail

    return call, judge


def _noisy(random: Generator, small: bool) -> Case:
    starts = random.uniform(-2, -1, (2**8 if small else 2**12, 3)).astype("f")

    def fun(x: jax.Array, key: jax.Array) -> jax.Array:
        return jnp.sum((x - 1) ** 2) + 0.3 * jax.random.normal(key)

    def judge(found: Any) -> tuple[Any, str]:
        regret = np.median(np.sum((np.asarray(found.estimate, float) - 1) ** 2, axis=1))
        return regret < 0.03, f"{len(starts):,} searches; median regret {regret:.1e}"

    return partial(minimize_many, fun, starts, stochastic=True, jit=True), judge


def _training(
    optimizer: Callable[[], optax.GradientTransformationExtraArgs],
    random: Generator,
    small: bool,
) -> Case:
    inputs, truth = random.normal(size=(256, 6)), random.normal(size=(6, 4))
    outputs, opt = inputs @ truth, optimizer()

    def loss(weights: jax.Array) -> jax.Array:
        return jnp.mean((inputs @ weights - outputs) ** 2)

    def step(_: int, carry: Any) -> Any:
        updates, state = opt.update(None, carry[1], carry[0], value_fn=loss)
        return optax.apply_updates(carry[0], updates), state

    def judge(found: Any) -> tuple[Any, str]:
        miss = np.abs(found - truth).max()
        return miss < 0.02, f"{truth.size} weights; off by {miss:.1e}"

    train = jax.jit(lambda w: jax.lax.fori_loop(0, 1000, step, (w, opt.init(w)))[0])
    return partial(train, jnp.zeros(truth.shape)), judge


def _with_adam(rank: int | None) -> optax.GradientTransformationExtraArgs:
    rate = optax.cosine_decay_schedule(0.05, 1000)
    return optax.chain(pseudo_gradient(rank=rank), optax.adam(rate))


def _step_moments(x: Any, drift: Any, scale: float, mass: float) -> tuple[Any, Any]:
    """The mean and the variance of one step on the standard quadratic, by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    normals = np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1)
    z = np.linalg.cholesky(scale * cases.SIGMA) @ normals + np.reshape(drift, (2, 1))
    weight = np.exp(-2 * cases.quadratic(np.reshape(x, (2, 1)) + z))
    steps = weight / (mass + weight) * z
    return steps @ weights, np.cov(steps, aweights=weights, bias=True)


def _interference() -> float:
    """Theorem 3's product, for nu = 1 + 4i in a box of half-width 1/2."""
    rises = np.array([2, 0.7]) / 2
    return np.sqrt((1 + (np.sin(4 * rises) / np.sinh(rises)) ** 2) / 17).prod()


def _noise() -> tuple[Any, Any]:
    """Theorem 4's bias and variance, for nu = 2 and noise of 0.03."""
    shares = np.exp(-2 * np.array(cases.VALUES))
    shares = shares / shares.sum()
    offsets = cases.POINTS - shares @ cases.POINTS
    pulls = (2 * 0.03 * shares[:, None]) ** 2 * offsets
    return -pulls.sum(axis=0), pulls.T @ offsets


def _theorem(
    name: str, exact: Callable[[], Any], slack: float, random: Generator, small: bool
) -> Case:
    """A standard case. `slack` is the share by which `exact` itself may be off."""
    check = partial(cases.CHECKS[name], key=int(random.integers(2**31)))
    samples = [_FEWEST_SAMPLES] * small

    def call() -> Any:
        if not samples:
            jax.block_until_ready(check(samples=_FEWEST_SAMPLES))
            start = time.perf_counter()
            jax.block_until_ready(check(samples=10 * _FEWEST_SAMPLES))
            rate = 10 * _FEWEST_SAMPLES / (time.perf_counter() - start)
            samples.append(max(int(_THEOREM_SECONDS * rate), _FEWEST_SAMPLES))
        return check(samples=samples[0])

    def judge(found: Any) -> tuple[Any, str]:
        measured, error, expected = (
            np.concatenate([np.ravel(x) for x in jax.tree.leaves(side)])
            for side in (found.measured, found.standard_error, exact())
        )
        miss = abs(measured - expected)
        is_close = (miss <= _SIGMAS * error + slack * abs(expected).max()).all()
        share = miss.max() / abs(expected).max()
        detail = f"{samples[0]:.1e} samples; {found.message}; off by {share:.1e}"
        return is_close and found.message == "agrees", detail

    return call, judge


CASES: dict[str, Callable[[Generator, bool], Case]] = {
    "the formula": _formula,
    "classic": _classic,
    "adaptive, float32": partial(_adaptive, np.float32, 1e-4),
    "adaptive, float64": partial(_adaptive, np.float64, 1e-18),
    "fits, float32, compiled": partial(_fits, np.float32, True),
    "fits, float64, compiled": partial(_fits, np.float64, True),
    "fits, float32, on NumPy": partial(_fits, np.float32, False),
    "fits, float64, on NumPy": partial(_fits, np.float64, False),
    "noisy searches": _noisy,
    "pseudo_gradient": partial(_training, partial(_with_adam, None)),
    "pseudo_gradient, rank 1": partial(_training, partial(_with_adam, 1)),
    "as_optax": partial(_training, lambda: as_optax(adaptive())),
    "theorem 1": partial(
        _theorem,
        "1 descent, quadratic",
        lambda: _step_moments([1, -0.5], [0.1, 0], 1, 0.5)[0],
        1e-4,
    ),
    "theorem 2": partial(
        _theorem,
        "2 exact form, quadratic",
        lambda: _step_moments([0, 0], [0, 0], 1, 1)[1],
        1e-4,
    ),
    "theorem 3": partial(_theorem, "3 interference, box", _interference, 1e-4),
    "theorem 4": partial(_theorem, "4 noise, four points", _noise, 0.02),
}
