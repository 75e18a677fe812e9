"""Each feature through each interface, on functions that had no part in the design."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import barycenter_jax as bj

SOLVED = 1e-3  # the share of the start's excess that may be left
_TIMES = np.linspace(0, 4, 50, dtype=np.float32)
_SWING = np.float32([1.5, 0.3])  # a pendulum's stiffness and friction


class Case(NamedTuple):
    """A call that returns its answers and its number of evaluations, and what it minimizes."""

    call: Callable[[], tuple[Any, Any]]
    fun: Callable  # of one point; it is 0 at the minimum
    starts: np.ndarray
    share: float = SOLVED


def trough(x: Any, xp: Any = jnp) -> Any:
    return xp.sum(20 * (x[1:] - xp.sin(x[:-1])) ** 2) + xp.sum((x[:1] - 1) ** 2)


def creases(x: Any) -> Any:
    return jnp.abs(jnp.cumsum(x - 1)).sum()


def peak(p: Any) -> Any:
    def curve(p: Any) -> Any:
        return (2 + p[0] / 2) / (1 + (_TIMES - 2 - p[1] / 4) ** 2 * jnp.exp(p[2] / 2))

    return curve(p) - curve(0 * p + 0.5)


def pendulum(p: Any) -> Any:
    def angles(p: Any) -> Any:
        def step(state: Any, _: None) -> Any:
            angle, speed = state
            speed = speed - 0.002 * (p[0] * jnp.sin(angle) + p[1] * speed)
            return (angle + 0.002 * speed, speed), angle

        return jax.lax.scan(step, (1 + 0 * p[0], 0 * p[0]), length=2000)[1][::40]

    return jnp.sum((angles(_SWING * jnp.exp(p / 8)) - angles(_SWING + 0 * p)) ** 2)


def _starts(searches: int, dimension: int, dtype: Any) -> np.ndarray:
    return np.random.default_rng(0).uniform(-2, 2, (searches, dimension)).astype(dtype)


def search(
    fun: Callable, searches: int, d: int, dtype: Any, jit: Any, **options: Any
) -> Case:
    """`minimize` or `minimize_many`; or with `jit="user"`, the first under `jit(vmap)`."""
    starts, mean = _starts(searches, d, dtype), fun
    if options.get("residuals"):
        mean = lambda p: jnp.sum(fun(p) ** 2)  # noqa: E731
    if options.get("stochastic"):
        fun = lambda x, key: mean(x) + 0.1 * jax.random.normal(key)  # noqa: E731
    run = functools.partial(bj.minimize_many, fun, starts, jit=jit, **options)
    if jit == "user":
        one = functools.partial(bj.minimize, fun, **options)
        run = functools.partial(jax.jit(jax.vmap(one)), starts)
    elif searches == 1:
        run = functools.partial(bj.minimize, fun, starts[0], jit=jit, **options)

    def call() -> tuple[Any, Any]:
        found = run()
        return found.x, np.sum(found.nfev)

    return Case(call, mean, starts)


def black_box(d: int, dtype: Any, _: Any, **options: Any) -> Case:
    starts = _starts(1, d, dtype)

    def call() -> tuple[Any, Any]:
        found = bj.minimize_blackbox(trough, starts[0], args=(np,), **options)
        return found.x, found.nfev

    return Case(call, trough, starts)


def ask_and_tell(d: int, dtype: Any, _: Any) -> Case:
    starts, method = _starts(1, d, dtype), bj.adaptive()

    def call() -> tuple[Any, Any]:
        state, count = method.init(0, starts[0]), 0
        while count < 150 * d:
            points, state = method.ask(state)
            values = [trough(x, np) for x in np.asarray(points)]
            state, count = method.tell(state, points, values), count + len(values)
        return method.estimate(state), count

    return Case(call, trough, starts)


def through_scipy(d: int, dtype: Any, _: Any) -> Case:
    from scipy.optimize import minimize

    from barycenter_jax.integrations.scipy import barycenter_method

    starts = _starts(1, d, dtype)

    def call() -> tuple[Any, Any]:
        found = minimize(trough, starts[0], (np,), barycenter_method, tol=1e-6)
        return found.x, found.nfev

    return Case(call, trough, starts)


def through_optuna(d: int, dtype: Any, _: Any) -> Case:
    import optuna

    from barycenter_jax.integrations.optuna import BarycenterSampler

    optuna.logging.disable_default_handler()

    def objective(trial: Any) -> float:
        x = [trial.suggest_float(f"x{k}", -2, 2) for k in range(d)]
        return trough(np.array(x), np)

    def call() -> tuple[Any, Any]:
        study = optuna.create_study(sampler=BarycenterSampler(seed=0))
        study.optimize(objective, 50 * d)
        return list(study.best_params.values()), 50 * d

    return Case(call, trough, _starts(1, d, dtype))


def through_evosax(d: int, dtype: Any, _: Any) -> Case:
    from barycenter_jax.integrations.evosax import Barycenter

    starts, size, steps = _starts(1, d, dtype), 16, 40 * d
    strategy = Barycenter(population_size=size, solution=starts[0])
    params = strategy.default_params

    def step(state: Any, key: Any) -> Any:
        points, state = strategy.ask(key, state, params)
        return strategy.tell(key, points, jax.vmap(trough)(points), state, params)[0], 0

    @jax.jit
    def run(key: Any) -> Any:
        state = strategy.init(key, starts[0], params)
        return jax.lax.scan(step, state, jax.random.split(key, steps))[0].best_solution

    return Case(lambda: (run(jax.random.key(0)), size * steps), trough, starts)


def through_optax(d: int, dtype: Any, _: Any) -> Case:
    starts, size, steps = _starts(1, d, dtype), 64, 500
    opt = optax.chain(bj.pseudo_gradient(population=size), optax.adam(0.02))

    def step(carry: Any, _: None) -> Any:
        updates, state = opt.update(None, carry[1], carry[0], value_fn=trough)
        return (optax.apply_updates(carry[0], updates), state), 0

    run = jax.jit(lambda x: jax.lax.scan(step, (x, opt.init(x)), length=steps)[0][0])
    # A fixed rate gives no more digits.
    return Case(lambda: (run(starts[0]), size * steps), trough, starts, 0.1)


def theorem(d: int, dtype: Any, _: Any) -> Case:
    starts, samples = _starts(1, d, dtype), 10**6

    def call() -> tuple[Any, Any]:
        check = bj.theory.check_descent(trough, starts[0], sigma=0.1, samples=samples)
        return check.measured, samples

    return Case(call, trough, starts, np.nan)


def _inside(x: Any) -> Any:
    return jnp.sum(x**2) - len(x)


_FIT = {"residuals": True, "errors": "squares"}
_ONCE = {"method": bj.adaptive(restarts=0)}
_NOISE = {"stochastic": True, "max_evals": 1000}
# The calls that take `jit`: the function, the searches, the dimension and the options.
_SEARCHES: dict[str, tuple[Callable, int, int, dict[str, Any]]] = {
    "a valley, 3-D": (trough, 1, 3, {}),
    "a valley, 60-D": (trough, 1, 60, {}),
    "a valley, 300-D": (trough, 1, 300, {"max_evals": 30_000}),
    "512 valleys, 6-D": (trough, 512, 6, {}),
    "4096 valleys, 8-D": (trough, 4096, 8, {}),
    "64 kinks, 5-D": (creases, 64, 5, {}),
    "a fit": (peak, 1, 3, _FIT),
    "20,000 fits, one descent": (peak, 20_000, 3, _FIT | _ONCE),
    "a simulator": (pendulum, 1, 2, {}),
    "32 simulators": (pendulum, 32, 2, {}),
    "64 with a constraint, 5-D": (trough, 64, 5, {"constraints": _inside}),
    "64 with an integer, 4-D": (trough, 64, 4, {"integers": np.arange(4) < 1}),
    "64 under noise, 4-D": (trough, 64, 4, _NOISE),
}
WITH_ENGINES = {
    name: functools.partial(search, fun, searches, d, **options)
    for name, (fun, searches, d, options) in _SEARCHES.items()
}


def _under_jit(name: str, dtype: Any, _: Any) -> Case:
    return WITH_ENGINES[name](dtype, "user")


CASES: dict[str, Callable[[Any, Any], Case]] = (
    WITH_ENGINES
    | {
        f"under jit: {name}": functools.partial(_under_jit, name)
        for name in (
            "512 valleys, 6-D",
            "20,000 fits, one descent",
            "64 under noise, 4-D",
        )
    }
    | {
        f"{name}, {d}-D": functools.partial(make, d)
        for name, make, dimensions in [
            ("black box", black_box, (3, 20)),
            ("ask and tell", ask_and_tell, (3, 20)),
            ("SciPy", through_scipy, (3, 20)),
            ("Optuna", through_optuna, (3,)),
            ("evosax", through_evosax, (3, 50)),
            ("optax", through_optax, (10, 1000)),
            ("theorem 1", theorem, (2, 20)),
        ]
        for d in dimensions
    }
)
