"""One source runs on NumPy and on JAX, and the two agree round by round."""

import jax
import numpy as np
import pytest

import barycenter_jax as bj
from barycenter_jax.storage.names import named

BOX = {"bounds": ([-2, -2, 0.0], [0.8, 3, 3])}
MIXED = {"integers": [False, True, False], "categories": [0, 0, 4], **BOX}
# A method, the options of `init`, and the phases that its rounds must have gone through.
CASES = {
    "bounds": (bj.adaptive(), BOX, {0, 2, 3, 5}),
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


@pytest.mark.parametrize(
    "name, dtype",
    [
        pytest.param(
            name,
            dtype,
            marks=[pytest.mark.slow] * ((name, dtype) != ("bounds", "float32")),
        )
        for name in CASES
        for dtype in ("float32", "float64")
    ],
)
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
