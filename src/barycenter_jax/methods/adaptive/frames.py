"""Changes to a frame, (rows, d, lanes), that make its rows conjugate and of unit curvature."""

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes


def secant(step: jax.Array, change: jax.Array, noise: jax.Array) -> jax.Array:
    """BFGS in product form (Brodlie, Gourlay and Greenstadt, 1973).

    A `step` in the frame has changed the slopes by `change`, give or take `noise`. The new
    frame is the old one plus the outer product of what this returns and the step in x.
    """
    square, bend = jnp.sum(step**2, axis=0), jnp.sum(step * change, axis=0)
    pull = step * jax.lax.rsqrt(square) * jax.lax.rsqrt(bend) - change / bend
    return jnp.where(bend > noise * jnp.sqrt(square), pull, 0)


def turned(rows: jax.Array, turn: jax.Array, held: jax.Array) -> jax.Array:
    """Replaces pairs of rows by their sum and difference. Any two pair up once in d turns.

    If two directions have one curvature, their sum and difference are conjugate. So turning
    and rescaling in turn is Jacobi's eigenvalue method, on second differences alone.
    """
    index = jnp.arange(len(rows))
    partner = (turn - index) % len(rows)
    paired = (partner != index)[:, None] & ~held & ~held[partner]
    signs = jnp.where(index < partner, 1, -1).astype(rows.dtype)[:, None, None]
    return jnp.where(paired[:, None], (rows[partner] + signs * rows) * 0.5**0.5, rows)


def pinned(frame: jax.Array, held: jax.Array, due: jax.Array) -> jax.Array:
    """Gives each coordinate that is `due` an axis as its row, and takes it out of the others.

    A reflection does that without changing what the other rows know. `held` marks the
    coordinates that have such a row already.
    """
    index = jnp.arange(len(frame))[:, None]

    def pin(axis: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        (frame, held), own = carry, index == axis
        column = jnp.where(held, 0, frame[:, axis])
        size = jnp.sqrt(jnp.sum(column**2, axis=0))
        mirror = column / size + own * jnp.where(column[axis] < 0, -1, 1)
        mirror /= jnp.sqrt(jnp.sum(mirror**2, axis=0) / 2)
        new = frame - mirror[:, None] * lanes.weighted(mirror, frame)[None]
        new = jnp.where(
            own[:, None] | own[None], (own[:, None] & own[None]) * size, new
        )
        acts = due[axis] & (size > 0)
        return jnp.where(acts, new, frame), held | own & acts

    def pin_all(frame: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, len(frame), pin, (frame, held))[0]

    return lanes.if_any(due.any(axis=0), pin_all, frame)
