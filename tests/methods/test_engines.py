"""One source runs on NumPy and on JAX, and the two agree round by round."""

import itertools

import jax
import numpy as np
import pytest

import barycenter_jax as bj
from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import replace
from barycenter_jax.methods.adaptive.noisy.model import Model
from barycenter_jax.methods.cloud import Stored
from barycenter_jax.methods.method import make_rule
from barycenter_jax.methods.phase import Phase
from barycenter_jax.methods.protocol import Clock, Context
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.space import Space
from barycenter_jax.storage.names import named

BOX = {"bounds": ([-2, -2, 0.0], [0.8, 3, 3])}
MIXED = {"integers": [False, True, False], "categories": [0, 0, 4], **BOX}
# A method, the options of `init`, and the phases that its rounds must have gone through.
CASES = {
    "bounds": (bj.adaptive(), BOX, {0, 2, 3, 11}),
    "constraints": (bj.adaptive(), {"constraints": 1, "equalities": 1}, {0, 2, 5}),
    "integers": (bj.adaptive(), MIXED, {0, 2, 4, 5}),
    "surrogate": (
        bj.adaptive(surrogate=True, population=4),
        {"constraints": 1, **BOX},
        {0, 1},
    ),
    "classic": (bj.classic(nu=2 + 1j, momentum=0.5, population=3), BOX, set()),
}
ROUNDS = 330


def evaluated(points, options):
    a, b, c = np.asarray(points).T
    values = 1 + 3 * abs(b - a) + (a - 1) ** 2 + (c - 1.2) ** 2 + 0.3 * np.sin(a * c)
    limits = {"constraints": a * a + b * b - 1, "equalities": c + a - 2}
    return values, {name: limit for name, limit in limits.items() if name in options}


def frozen(state):
    """Arithmetic in place would change the caller's state."""
    state = jax.tree.map(np.array, state)
    for leaf in jax.tree.leaves(state):
        leaf.flags.writeable = False
    return state


def kinds(state):
    return {name: (array.shape, array.dtype) for name, array in named(state).items()}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", CASES)
def test_both_engines_take_the_same_step_from_the_same_state(name, dtype):
    (method, options, phases), seen, gaps = CASES[name], set(), []
    ask, tell = jax.jit(method.ask), jax.jit(method.tell)
    with jax.enable_x64(dtype == "float64"):
        state = method.init(0, np.array([-1.2, 1, 2], dtype), **options)
        first = kinds(state)
        for _ in range(ROUNDS):
            points, state = method.ask(frozen(state))
            values, limits = evaluated(points, options)
            traced = tell(state, points, values, **limits)
            state = method.tell(frozen(state), points, values, **limits)
            assert kinds(state) == kinds(traced) == first
            own, other = method.ask(state)[0], ask(traced)[0]
            assert own.dtype == dtype
            gaps.append(np.abs(own - other).max() / np.finfo(dtype).eps)
            seen.update(named(state).get("course/stage", ()))
    assert seen >= phases
    # Rounding now and then decides a comparison, or is amplified by a fit.
    assert np.median(gaps) <= 4 and np.quantile(gaps, 0.95) < 3000, np.quantile(
        gaps, [0.5, 0.9, 0.95, 1]
    )


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 20, 60, 150, 300])
def test_each_phase_takes_the_same_step_in_any_dimension(d):
    """Every phase is started by hand, since a search would take long to reach some."""
    x0 = np.linspace(-1, 2, d, dtype="float32")
    space, free = Space.of(x0)
    domain = Domain.of("x0", space, free, (-3, 3))
    machine = make_rule(bj.adaptive(surrogate=d <= 20), space, domain, Context())
    clock = Clock.of(np.ones((2, 1), "uint32"))
    schedule = xp.lenient()(machine.schedule.begin)(x0[:, None])[0]
    start = replace(
        schedule.handover,
        value=np.sum(x0**2 + abs(x0 - 1), keepdims=True),
        steps=np.full((d, 1), 0.01, "float32"),
        rounding_error=np.full(1, 1e-4, "float32"),
    )

    @xp.lenient()
    def learn(query, state, clock, draws, values):
        state = query.learn(state, clock.advance(), Stored(draws, Outcome(values)))
        return state, query.is_running(state) if isinstance(query, Phase) else None

    traced = jax.jit(learn)
    for phase in machine.phases:
        with xp.lenient():
            state = phase.start(start, schedule.goal, clock)
        first, gaps = kinds(state), []
        for step, query in zip(range(30), itertools.cycle(phase.queries)):
            with xp.lenient():
                draws = query.draw(state, clock.advance(step), np.arange(query.size))
            values = np.sum(draws.points**2 + np.abs(draws.points - 1), axis=1)
            if isinstance(
                phase, Model
            ):  # With no noise, its regression is ill-conditioned.
                values += np.random.default_rng(step).normal(size=values.shape)
            other, its_turn = traced(query, state, clock.advance(step), draws, values)
            state, goes_on = learn(
                query, frozen(state), clock.advance(step), draws, values
            )
            assert kinds(state) == kinds(other) == first and goes_on == its_turn
            for own, theirs in zip(*map(jax.tree.leaves, (state, other)), strict=True):
                own, theirs = (
                    np.nan_to_num(np.float64(x), posinf=0) for x in (own, theirs)
                )
                gaps.append(np.linalg.norm(own - theirs) / (np.linalg.norm(own) + 1e-6))
            if goes_on is not None and not goes_on:
                break
        # Rounding may decide a comparison in some steps, but no part may differ in most.
        by_part = np.median(np.reshape(gaps, (-1, len(first))), axis=0)
        assert np.median(gaps) < 1e-6 and by_part.max() < 1e-2, (
            type(phase),
            list(first)[by_part.argmax()],
            by_part.max(),
        )
        assert {dtype.name for _, dtype in first.values()} <= {
            "float32",
            "int32",
            "bool",
        }


@pytest.mark.parametrize("d", [19, 37])
def test_the_sweep_goes_through_every_axis(d):
    """Its count of rounds, 7 d, once wrapped round in an int8."""
    x0, bounds = np.random.default_rng(d).uniform(-4, 4, d), (-5.12, 5.12)

    def rastrigin(x):
        return (x * x + 10 - 10 * jax.numpy.cos(2 * np.pi * x)).sum()

    options = {"bounds": bounds, "max_evals": 500 * d, "target": 0.1, "jit": False}
    assert bj.minimize(rastrigin, x0, **options).success


def test_numpy_makes_no_integer_narrower_than_32_bits():
    flags = np.array([True, False])
    made = xp.where(flags, 100, 3), xp.count(flags), xp.first_match([(flags, 1)], 0)
    assert all(x.dtype == np.int32 for x in made)


@pytest.mark.parametrize("shape", [(30, 200, 200), (900, 40, 30), (4, 9000, 30)])
def test_a_product_in_blocks_is_the_product(shape):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, *shape[:2])), random.normal(size=shape[1:])
    np.testing.assert_allclose(xp.dot(a, b), a @ b, atol=1e-10)


def test_replace_refuses_a_field_that_is_not_there():
    with pytest.raises(TypeError, match="stpe"):
        replace(Clock(None, 0), stpe=1)
