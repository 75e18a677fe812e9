"""Gaussian draws as a pure function of (stream, step, row, coordinate).

Nothing is split or carried, so a draw is the same in any tile, chunk or device and
can be made again at will. The bits are Threefry-2x32 (Salmon et al., 2011), written
in plain operations so that XLA fuses it with its users.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from barycenter_jax.base.lanes import materialize

# The fewest rounds that the generator's authors report to pass BigCrush.
_ROUNDS = 13
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
OBJECTIVE = 1  # the purpose of the stream that keys for the user's function come from
_PARITY = np.uint32(0x1BD11BDA)
# log(1 + t) / t for 1 + t in [sqrt(1/2), sqrt(2)], highest power first.
_LOG = (
    0.085333131,
    -0.142692582,
    0.149774013,
    -0.165779929,
    0.199559334,
    -0.250013522,
    0.333341933,
    -0.499999964,
    0.999999974,
)
_ROOT_OF_HALF = np.float32(0.5**0.5).view(np.int32)
# sin(pi t) / t as a polynomial in t^2 on [-1/2, 1/2], highest power first.
_SINE = (0.0776559122, -0.5982904113, 2.5500773866, -5.1677100767, 3.1415926401)


@jax.jit(static_argnames="rounds")
def threefry(
    key: Any, counter: Any, rounds: int = _ROUNDS
) -> tuple[jax.Array, jax.Array]:
    """Two random words from a key and a counter of two uint32 words each."""
    k0, k1, a, b = jnp.broadcast_arrays(key[0], key[1], counter[0], counter[1])
    # Plain lax operations trace several times faster than operators do.
    add, xor, word = lax.add, lax.bitwise_xor, np.uint32
    schedule = k0, k1, xor(xor(k0, k1), _PARITY)
    a, b = add(a, k0), add(b, k1)
    for index in range(rounds):
        turn = _ROTATIONS[index % 8]
        high, low = (
            lax.shift_left(b, word(turn)),
            lax.shift_right_logical(b, word(32 - turn)),
        )
        a = add(a, b)
        b = xor(lax.bitwise_or(high, low), a)
        if index % 4 == 3:
            injection = index // 4 + 1
            a = add(a, schedule[injection % 3])
            b = add(add(b, schedule[(injection + 1) % 3]), word(injection))
    return a, b


def key_data(key: Any) -> Any:
    """The raw words of an int, a typed key or a legacy key, or of an array of them."""
    if isinstance(key, int | np.integer):
        high, low = divmod(int(key) % 2**64, 2**32)
        return np.array([high, low], np.uint32)
    if isinstance(key, list | tuple | range):
        return jnp.stack([key_data(item) for item in key])
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jax.random.key_data(key)
    settings: Any = jax.config
    raw = [(2,)] if "threefry2x32" in settings.jax_default_prng_impl else [(2,), (4,)]
    if dtype == np.uint32 and key.shape[-1:] in raw:
        return key
    if dtype is not None and jnp.issubdtype(dtype, jnp.integer):
        return jnp.stack([jnp.zeros_like(key, jnp.uint32), _word(key)], axis=-1)
    raise TypeError(f"key must be an int or a JAX random key, got {key!r}.")


def single_key_data(key: Any) -> Any:
    data = key_data(key)
    if data.ndim != 1:
        raise ValueError(f"key must be one key, got {data.shape[:-1]} of them.")
    return data


def stream(words: jax.Array, purpose: int = 0) -> jax.Array:
    """A stream of shape (2, ...) from key words on axis 0, one for each purpose."""
    counter = words[-2] ^ np.uint32(purpose), words[-1]
    return _stored(jnp.stack(threefry(words, counter)))


def _stored(words: jax.Array) -> jax.Array:
    """As `materialize`, without which XLA compiles the rounds again for each reader."""
    return lax.div(words, lax.optimization_barrier(jnp.ones_like(words)))


def _word(x: Any) -> jax.Array:
    return jnp.asarray(x).astype(jnp.uint32)


def _polynomial(coefficients: tuple[float, ...], x: jax.Array) -> jax.Array:
    """Estrin's scheme: its short chains of operations keep the pipeline full."""
    terms: list[Any] = [np.float32(c) for c in coefficients[::-1]]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one = terms[-1:] if len(terms) % 2 else []
        terms = [lax.add(low, lax.mul(high, x)) for low, high in pairs] + odd_one
        x = lax.mul(x, x)
    return terms[0]


def radius(bits: jax.Array) -> jax.Array:
    """sqrt(-2 log u), with u in (0, 1] so that it is finite: at most 6.66.

    The logarithm is a short polynomial, since it meets no special cases here.
    """
    uniform = ((bits >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    pattern = lax.bitcast_convert_type(materialize(uniform), jnp.int32)
    exponent = (pattern - _ROOT_OF_HALF) >> 23
    rest = lax.bitcast_convert_type(pattern - (exponent << 23), jnp.float32) - 1
    log = exponent.astype(jnp.float32) * math.log(2) + rest * _polynomial(_LOG, rest)
    return jnp.sqrt(jnp.abs(2 * log))


def angle(bits: jax.Array) -> jax.Array:
    """A uniform angle in half turns, in [-1, 1]."""
    return lax.bitcast_convert_type(bits, jnp.int32).astype(jnp.float32) * 2.0**-31


def cosine(half_turns: jax.Array) -> jax.Array:
    """cos(pi t) for t in [-2, 2]. XLA's own cosine is not vectorised on a CPU."""
    folded = jnp.abs(jnp.abs(half_turns) - 1) - 0.5
    return folded * _polynomial(_SINE, folded * folded)


def normal(stream: jax.Array, step: Any, rows: jax.Array, dimension: int) -> jax.Array:
    """Standard normals of shape (rows, dimension, lanes), in float32, by Box-Muller.

    `stream` is (2, lanes), and `step` a number or one for each lane.
    """
    pairs = (dimension + 1) // 2
    key = stream[0], stream[1] ^ _word(rows)[:, None, None]
    counter = _word(step), jnp.arange(pairs, dtype=jnp.uint32)[:, None]
    first, second = threefry(key, counter)
    # The cosine and the sine come from one broadcast: a concatenation would not fuse.
    lag = 0.5 * jnp.arange(2, dtype=jnp.float32)[:, None, None]
    both = radius(first)[:, None] * cosine(materialize(angle(second))[:, None] - lag)
    return materialize(both).reshape(len(rows), 2 * pairs, -1)[:, :dimension]


def mirror(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each row's draw and its sign, where row 2k + 1 is the mirror image of row 2k."""
    return rows // 2, (1 - 2 * (rows % 2)).astype(jnp.float32)[:, None, None]


def fresh_key(stream: jax.Array, index: Any) -> jax.Array:
    """The words, on axis 0, of the key for evaluation number `index`."""
    return jnp.stack(threefry(stream, (_word(index), np.uint32(0))))


def branch(stream: jax.Array, number: Any) -> jax.Array:
    """A stream that is independent of this one, and of those of other numbers."""
    return _stored(fresh_key(stream, -1 - number))


def typed_key(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def split(words: jax.Array, indices: jax.Array) -> jax.Array:
    """The words of `jax.random.split(key, n)[indices]`, without making the others."""
    key = words[:2] if len(words) == 2 else stream(words)
    return jnp.stack(threefry(key, (np.uint32(0), _word(indices)), rounds=20), axis=-1)
