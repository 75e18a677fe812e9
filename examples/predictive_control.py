"""Steers MuJoCo's MJX by sampling-based predictive control (MPPI), with no temperature to tune.

At each step the controller tries random plans in the simulator, and moves its own plan to
their barycenter. `choose_nu` sets the temperature so that a few plans count, whatever the
cost's units. With several devices, each tries a share of the plans.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jax.sharding import Mesh
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from mujoco import mjx

import barycenter_jax as bj

PLANS, EFFECTIVE_SIZE = 64, 1.5
KNOTS, CURIOSITY = (
    5,
    0.3,
)  # A plan's noise is linear between so many knots, and this large.

CART = """
<mujoco>
  <option timestep="0.04" integrator="implicitfast"><flag contact="disable"/></option>
  <worldbody><body>
    <joint name="rail" type="slide" axis="1 0 0" damping="0.1"/>
    <geom type="box" size="0.1 0.05 0.05" mass="1"/>
    <body>
      <joint type="hinge" axis="0 1 0" damping="0.002"/>
      <geom type="capsule" fromto="0 0 0 0 0 0.8" size="0.02" mass="0.2"/>
    </body>
  </body></worldbody>
  <actuator><motor joint="rail" gear="12"/></actuator>
</mujoco>
"""
PUCK = """
<mujoco>
  <option timestep="0.04" integrator="implicitfast" iterations="1" ls_iterations="4"/>
  <default><geom type="sphere" condim="1" solref="0.08 1"/><joint type="slide"/></default>
  <worldbody>
    <body>
      <joint name="x" axis="1 0 0" damping="4"/><joint name="y" axis="0 1 0" damping="4"/>
      <geom size="0.05" mass="0.5"/>
    </body>
    <body>
      <joint axis="1 0 0" damping="2"/><joint axis="0 1 0" damping="2"/>
      <geom size="0.1" mass="0.3"/>
    </body>
  </worldbody>
  <actuator><motor joint="x" gear="4"/><motor joint="y" gear="4"/></actuator>
</mujoco>
"""
GOAL = np.array([0.6, 0.3])


def upright(position, speed):
    cart, angle = position
    return 1 - jnp.cos(angle) + 0.3 * cart**2 + 0.005 * speed @ speed


def delivered(position, speed):
    finger, puck = position[:2], position[2:]
    return jnp.linalg.norm(puck - GOAL) + 0.2 * jnp.sum((finger - puck) ** 2)


class Task(NamedTuple):
    xml: str
    start: tuple[float, ...]
    cost: Callable
    horizon: int
    steps: int


TASKS = {
    "swing-up": Task(CART, (0, np.pi), upright, horizon=25, steps=100),
    # The finger starts between the puck and the goal, so it must go round.
    "pushing": Task(PUCK, (0.25, -0.05, 0, 0), delivered, horizon=25, steps=100),
}


def chosen_nu(costs):
    return bj.choose_nu(costs, EFFECTIVE_SIZE)


def episode(task, key, unit=1.0, nu_of=chosen_nu, mesh=None):
    """The positions at each step, and the mean cost. The controller sees it times `unit`."""
    model = mjx.put_model(mujoco.MjModel.from_xml_string(task.xml))
    blank, places = mjx.make_data(model), np.linspace(0, KNOTS - 1, task.horizon)
    between_knots = np.maximum(1 - abs(places[:, None] - np.arange(KNOTS)), 0)

    def step(state, action):
        data = mjx.step(model, blank.replace(qpos=state[0], qvel=state[1], ctrl=action))
        return (data.qpos, data.qvel), task.cost(data.qpos, data.qvel)

    def costs_of(state, plans):
        totals = jax.vmap(lambda plan: jax.lax.scan(step, state, plan)[1].sum())(plans)
        return unit * totals

    def on_one_device(state, plans):
        costs = costs_of(state, plans)
        return bj.barycenter(plans, costs, nu_of(costs))

    def on_each_device(state, plans):
        costs = costs_of(state, plans)
        nu = nu_of(jax.lax.all_gather(costs, "plans", tiled=True))
        return bj.merge_across(bj.summarize(plans, costs, nu), "plans").estimate

    improved = on_one_device
    if mesh is not None and mesh.size > 1:
        specs = {"in_specs": (jax.P(), jax.P("plans")), "out_specs": jax.P()}
        improved = jax.shard_map(on_each_device, mesh=mesh, check_vma=False, **specs)

    def control(carry, key):
        state, plan = carry
        knots = jax.random.normal(key, (PLANS, KNOTS, model.nu)).at[0].set(0)
        plan = improved(
            state, jnp.clip(plan + CURIOSITY * between_knots @ knots, -1, 1)
        )
        state, cost = step(state, plan[0])
        return (state, jnp.concatenate([plan[1:], plan[-1:]])), (state[0], cost)

    state = jnp.array(task.start, float), jnp.zeros(model.nv)
    first = state, jnp.zeros((task.horizon, model.nu))
    _, (positions, costs) = jax.lax.scan(
        control, first, jax.random.split(key, task.steps)
    )
    return positions, costs.mean()


def draw(swing, push, path):
    canvas = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = canvas.subplots(1, 2)
    shades = colormaps["viridis"](np.linspace(0, 1, len(swing)))
    for (cart, angle), shade in zip(swing[::2], shades[::2], strict=True):
        tip = cart + 0.8 * np.sin(angle), 0.8 * np.cos(angle)
        left.plot([cart, tip[0]], [0, tip[1]], "o-", color=shade, markersize=3)
    for row, shade in zip(push[::3], shades[::3], strict=True):
        right.add_patch(Circle(row[2:], 0.1, fill=False, color=shade))
        right.add_patch(Circle(row[:2], 0.05, color=shade, alpha=0.6))
    right.plot(*GOAL, "r+", markersize=14)
    left.set(title="A cart swings its pole up", aspect="equal", xlabel="metres")
    right.set(
        title="A finger pushes a puck to the cross", aspect="equal", xlabel="metres"
    )
    clock = right.scatter([], [], c=[], vmin=0, vmax=0.04 * len(swing))
    canvas.colorbar(clock, label="seconds")
    canvas.savefig(path, dpi=80)


def main():
    mesh, paths = Mesh(jax.devices()[:2], "plans"), []
    for name, task in TASKS.items():
        run = jax.jit(lambda key, task=task: episode(task, key, mesh=mesh))
        run = run.lower(key := jax.random.key(0)).compile()
        start = time.perf_counter()
        positions, cost = jax.block_until_ready(run(key))
        rate = task.steps / (time.perf_counter() - start)
        print(f"{name}: mean cost {cost:.3f}, at {rate:.0f} control steps a second")
        paths.append(np.asarray(positions))
    draw(*paths, "predictive-control.png")
    print("Saved predictive-control.png")
    is_up = np.cos(paths[0][-10:, 1]).min() > 0.95
    return 0 if is_up and np.linalg.norm(paths[1][-1, 2:] - GOAL) < 0.05 else 1


if __name__ == "__main__":
    sys.exit(main())
