"""Each phase by itself, and the arithmetic that they share."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from barycenter_jax.base import lanes, xp
from barycenter_jax.methods import quadratic
from barycenter_jax.methods.adaptive import frames
from barycenter_jax.methods.adaptive.local import Local
from barycenter_jax.methods.adaptive.schedule import Schedule
from barycenter_jax.methods.adaptive.stages import Stage
from barycenter_jax.methods.adaptive.swaps import Swaps
from barycenter_jax.methods.adaptive.sweep import AxisSweep
from barycenter_jax.methods.cloud import Stored
from barycenter_jax.methods.phase import End, Finding, Goal, Handover
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.methods.scale import Scale
from barycenter_jax.methods.stencil import Stencil
from barycenter_jax.problem.bounds import Box
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.kinds import Kinds

CLOCK = Clock.of(jnp.zeros((2, 1), jnp.uint32))
HESSIAN = np.array([[4, 1.9, 0], [1.9, 1, 0.1], [0, 0.1, 2]])


def column(*numbers):
    return jnp.array(numbers, "float32")[:, None]


def start(*x, width=1.0):
    return Handover.at(column(*x), width + 0 * column(*x), framed=True)


@jax.jit
def learned(query, state, clock, draws, values):
    return query.learn(state, clock, Stored(draws, Outcome(values)))


@jax.jit
def drawn(query, state, clock):
    return query.draw(state, clock, jnp.arange(query.size))


def finding(phase, handover, fun):
    """What the phase reports at its end, with a function of NumPy vectors."""
    state, clock = (
        jax.jit(type(phase).start)(phase, handover, Goal.leading(handover.x), CLOCK),
        CLOCK,
    )
    while True:
        for query in phase.queries:
            draws, clock = drawn(query, state, clock), clock.advance()
            values = column(*map(fun, np.asarray(draws.points)[..., 0]))
            state = learned(query, state, clock, draws, values)
        if (found := jax.jit(type(phase).finding)(phase, state)).end:
            return End(found.end.item()), found.handover


def descent(fun, *x):
    _, scaled = finding(Scale(Domain(), 3), start(*x), fun)
    return finding(Local(Domain(), 3), scaled, fun)


@pytest.mark.parametrize("x0", [(0, 0, 0), (5e-7, 2, 3e8), (1e-30, 1e-30, 1e-30)])
def test_scales_bend_f_equally_whatever_the_units_and_the_start(x0):
    units = np.array([1e-6, 1, 1e8])
    end, found = finding(
        Scale(Domain(), 3), start(*x0), lambda x: 7 + np.sum((x / units) ** 2)
    )
    aim = found.precision ** (-1 / 3) * found.rounding_error
    assert end == End.DONE
    assert_allclose(2 * (found.steps[:, 0] / units) ** 2, aim[0], rtol=0.5)


def test_scale_reports_noise_and_an_axis_without_effect():
    random = np.random.default_rng(0)
    end, found = finding(
        Scale(Domain(), 3), start(1, 1, 1), lambda x: x @ x + random.random()
    )
    assert end == End.ROUGH and found.noisy
    end, found = finding(
        Scale(Domain(), 3), start(1, 1, 1), lambda x: x[0] ** 2 + x[2] ** 2
    )
    assert end == End.DONE and not found.noisy
    assert_array_equal(found.steps[:, 0] > 0, [True, False, True])


@pytest.mark.long
def test_a_local_run_settles_with_a_frame_that_is_the_inverse_curvature():
    end, found = descent(lambda x: 1 + (x - 2) @ HESSIAN @ (x - 2) / 2, 0.5, 0.5, 0.5)
    assert end == End.CONVERGED
    assert_allclose(found.x, 2, atol=1e-2)
    inverse, frame = np.linalg.inv(HESSIAN), np.asarray(found.frame[..., 0])
    deviations = np.sqrt(np.diag(inverse))
    assert_allclose(
        frame.T @ frame, inverse / np.outer(deviations, deviations), atol=0.03
    )


def test_a_local_run_leaves_a_saddle_and_does_not_vouch_for_a_kink():
    end, found = descent(lambda x: 1 + (x[0] ** 2 - 1) ** 2 + x[1:] @ x[1:], 0, 1, 1)
    assert end == End.CONVERGED and found.value == pytest.approx(1, abs=1e-5)
    assert descent(lambda x: 1 + np.abs(x - 2).sum(), 1, 1, 1)[0] == End.ROUGH


def test_a_sweep_finds_the_best_basin_of_a_sum():
    def rastrigin(x):
        return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))

    end, found = finding(AxisSweep(Domain(), 3), start(3, -2, 4, width=2.0), rastrigin)
    assert end == End.DONE
    assert_allclose(found.x, 0, atol=0.1)


def test_swaps_change_two_choices_at_once():
    domain = Domain(
        Box(column(0, 0, 0), column(1, 1, 3)), Kinds((True,) * 3, (0, 0, 4))
    )
    table = np.array([[1, 5], [5, 0]])
    end, found = finding(
        Swaps(domain, 16),
        start(0, 0, 1),
        lambda x: table[int(x[0]), int(x[1])] + (x[2] != 3),
    )
    assert end == End.CONVERGED
    assert_array_equal(found.x[:, 0], [1, 1, 3])


def test_a_stencil_on_a_bound_stays_inside_and_is_exact_for_a_parabola():
    x, domain = column(0, 0.95), Domain(Box(column(0, 0), column(1, 1)))
    tested = Stencil.of(x, 0.1 * jnp.eye(2)[..., None], 0 * x, domain.box)
    points = tested.points(jnp.float32(1e-7), domain)
    values = (3 * points**2 - points).sum(axis=1, keepdims=True)
    slopes, bends = tested.differences(values - (3 * x**2 - x).sum())
    assert_allclose(slopes.ravel(), 0.1 * (6 * x.ravel() - 1), 1e-4)
    assert_allclose(bends.ravel(), 0.06, 1e-4)


def test_the_secant_update_is_bfgs():
    step = np.array([1, -2, 0.5])
    change = HESSIAN @ step
    pull = frames.bfgs_update(column(*step), column(*change), 0)[:, 0]
    frame = np.eye(3) + np.outer(pull, step)
    peer = optimize.BFGS(init_scale=1.0)
    peer.initialize(3, "inv_hess")
    peer.update(step, change)
    assert_allclose(frame.T @ frame, peer.get_matrix(), atol=1e-4)


@pytest.mark.parametrize("shape", [(5, 3, 1), (5, 3, 16), (30, 3, 16)])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_total_is_a_sum(shape, axis):
    terms = np.random.default_rng(0).integers(9, size=shape).astype("float32")
    assert_array_equal(lanes.total(jnp.asarray(terms), axis), terms.sum(axis))


def test_turning_and_rescaling_make_a_frame_conjugate():
    frame = np.eye(3, dtype="float32")
    for turn in range(60):
        frame = frames.rotate_pairs(
            frame[..., None], np.array([turn]), np.zeros((3, 1), bool)
        )[..., 0]
        frame /= np.sqrt(np.diag(frame @ HESSIAN @ frame.T))[:, None]
    assert_allclose(frame @ HESSIAN @ frame.T, np.eye(3), atol=0.02)


def test_turning_a_frame_keeps_what_it_knows_and_leaves_a_held_row_alone():
    frame = np.random.default_rng(0).normal(size=(5, 5)).astype("float32")
    held = np.arange(5)[:, None] == 3
    for turn in range(5):
        turned = frames.rotate_pairs(frame[..., None], np.array([turn]), held)[..., 0]
        assert_allclose(turned.T @ turned, frame.T @ frame, atol=1e-5)
        assert (turned[3] == frame[3]).all() and (turned != frame).any()


def test_pinning_a_coordinate_leaves_the_inverse_curvature_of_the_others():
    frame = (
        np.linalg.cholesky(np.linalg.inv(HESSIAN)).T[::-1, :, None].astype("float32")
    )
    due = column(0, 1, 0) > 0
    frame = np.asarray(frames.pin_to_axes(jnp.asarray(frame), due & False, due))[..., 0]
    others = np.ix_([0, 2], [0, 2])
    assert_allclose(
        (frame.T @ frame)[others], np.linalg.inv(HESSIAN[others]), atol=1e-5
    )
    assert np.count_nonzero(frame[1]) == np.count_nonzero(frame[:, 1]) == 1


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long
def test_projections_and_steps_in_a_ball_are_slsqps(seed):
    random = np.random.default_rng(seed)
    slopes, curvatures = 2 * random.normal(size=3), random.random(3)
    normals = random.normal(size=(7, 3))
    levels = -normals @ random.normal(size=3) / 6 - random.random(7) / 3
    limits = quadratic.Inequalities(levels[:, None], normals[..., None])

    def exact(curvatures, radius):
        def room(u):
            return np.append(-levels - normals @ u, radius**2 - u @ u)

        return optimize.minimize(
            lambda u: slopes @ u + curvatures @ u**2 / 2,
            np.zeros(3),
            constraints={"type": "ineq", "fun": room},
            tol=1e-12,
        )

    peer = exact(np.ones(3), 99)
    for engine in xp.lenient(), jax.jit:
        step, pushes = lanes.drop_lane(
            engine(quadratic.project)(-slopes[:, None], limits)
        )
        assert_allclose([*step, *pushes], [*peer.x, *peer.multipliers[:7]], atol=1e-3)
        step, _ = engine(quadratic.in_ball)(slopes, curvatures, limits)
        assert_allclose(step, exact(curvatures, 1).x, atol=0.04)


@pytest.mark.slow
def test_a_descent_that_ends_lower_but_outside_its_constraints_is_not_dropped():
    stages = Stage.SCALE, Stage.LOCAL, Stage.POPULATION
    schedule = Schedule(Domain(), None, jnp.ones(1, int), stages)
    course, _ = schedule.begin(column(1, 2))
    for end, value, violation in (End.DONE, 9, 0), (End.SLOW, 1, 1e-7):
        value, violation = column(value, violation)
        found = replace(course.handover, value=value, violation=violation)
        course = schedule.next(
            course.with_finding(Finding(np.int32([end]), found), 10), CLOCK
        )
    assert course.stage == Stage.POPULATION and course.incumbent.value == 9


@pytest.mark.long
def test_a_bound_far_away_does_not_keep_a_step_from_nearing_a_constraint():
    normals = jnp.array([[-1, 1e-4], [1.0, 0]])
    limits = lanes.add_lane(quadratic.Inequalities(jnp.array([10.0, -9]), normals))
    step, _ = quadratic.in_ball(jnp.zeros(2), jnp.ones(2), limits)
    assert_allclose(step, [0.8, 0], atol=1e-3)
