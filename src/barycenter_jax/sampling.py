"""Gaussian draws as a pure function of (stream, step, row, coordinate).

Nothing is split or carried, so a draw is the same in any tile, chunk or device and
can be made again at will. The bits are Threefry-2x32 (Salmon et al., 2011), written
in plain operations, so that XLA fuses it with its users and NumPy gives the same bits.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.lanes import materialize
from barycenter_jax.base.types import Array, Indices, Integer, Stream

# The fewest rounds that the generator's authors report to pass BigCrush.
_ROUNDS = 13
_ROTATIONS = [
    (np.uint32(n), np.uint32(32 - n)) for n in (13, 15, 26, 6, 17, 29, 16, 24)
]
_OBJECTIVE = 1  # the purpose of the stream that keys for the user's function come from
# Evaluations of the estimate are numbered from here, apart from a method's test points.
ESTIMATES = -(2**31)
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


def _threefry(
    k0: Array, k1: Array, a: Array, b: Array, rounds: int = _ROUNDS
) -> tuple[Array, Array]:
    """Two random words from the key (k0, k1) and the counter (a, b), all in uint32."""
    schedule = k0, k1, k0 ^ k1 ^ _PARITY
    a, b = a + k0, b + k1
    for index in range(rounds):
        left, right = _ROTATIONS[index % 8]
        a = a + b
        b = (b << left | b >> right) ^ a
        if index % 4 == 3:
            injection = index // 4 + 1
            a = a + schedule[injection % 3]
            b = b + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return a, b


# Under `jit` it is traced once for each shape, and not once for each use.
threefry = xp.either(_threefry, jax.jit(_threefry, static_argnames="rounds"))


def key_data(key: Any) -> Any:
    """The key data of an int, a typed key or a legacy key, or of an array of them."""
    if isinstance(key, int | np.integer):
        high, low = divmod(int(key) % 2**64, 2**32)
        return np.array([high, low], np.uint32)
    if isinstance(key, list | tuple | range):
        return xp.stack([key_data(item) for item in key])
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jax.random.key_data(key)
    settings: Any = jax.config
    raw = [(2,)] if "threefry2x32" in settings.jax_default_prng_impl else [(2,), (4,)]
    if dtype == np.uint32 and key.shape[-1:] in raw:
        return key
    if dtype is not None and jnp.issubdtype(dtype, jnp.integer):
        return xp.moveaxis(xp.stack([xp.zeros_like(key, np.uint32), _word(key)]), 0, -1)
    raise TypeError(f"key must be an int or a JAX random key, got {key!r}.")


def single_key_data(key: Any) -> Any:
    """The key data of the user's key, which must be a single one."""
    data = key_data(key)
    if data.ndim != 1:
        raise ValueError(f"key must be one key, got {data.shape[:-1]} of them.")
    return data


def stream(key_data: Stream, purpose: int = 0) -> Stream:
    """A stream of shape (2, ...) from key data on axis 0, one for each purpose."""
    counter = key_data[-2] ^ np.uint32(purpose), key_data[-1]
    return materialize(xp.stack(threefry(key_data[0], key_data[1], *counter)))


def _word(x: Any) -> Array:
    return xp.asarray(x).astype(np.uint32)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """A polynomial by Estrin's scheme, whose short chains keep the pipeline full."""
    terms: list[Any] = [np.float32(c) for c in coefficients[::-1]]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one = terms[-1:] if len(terms) % 2 else []
        terms = [low + high * x for low, high in pairs] + odd_one
        x = x * x
    return terms[0]


def radius(bits: Array) -> Array:
    """sqrt(-2 log u), with u in (0, 1] so that it is finite: at most 6.66.

    The logarithm is a short polynomial, since it meets no special cases here.
    """
    uniform = ((bits >> 1).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-31
    pattern = xp.bitcast(materialize(uniform), np.int32)
    exponent = (pattern - _ROOT_OF_HALF) >> 23
    rest = xp.bitcast(pattern - (exponent << 23), np.float32) - 1
    log = exponent.astype(np.float32) * math.log(2) + rest * _polynomial(_LOG, rest)
    return xp.sqrt(xp.abs(2 * log))


def angle(bits: Array) -> Array:
    """A uniform angle in half turns, in [-1, 1]."""
    return xp.bitcast(bits, np.int32).astype(np.float32) * 2.0**-31


def cosine(half_turns: Array) -> Array:
    """cos(pi t) for t in [-2, 2]. XLA's own cosine is not vectorised on a CPU."""
    folded = xp.abs(xp.abs(half_turns) - 1) - 0.5
    return folded * _polynomial(_SINE, folded * folded)


def normal(stream: Stream, step: Any, rows: Indices, dimension: int) -> Any:
    """Standard normals of shape (rows, dimension, lanes), in float32, by Box-Muller.

    `stream` is (2, lanes), and `step` a number or one for each lane.
    """
    pairs = (dimension + 1) // 2
    key = stream[0], stream[1] ^ _word(rows)[:, None, None]
    counter = _word(step), _word(xp.arange(pairs, stream))[:, None]
    first, second = threefry(*key, *counter)
    # The cosine and the sine come from one broadcast: a concatenation would not fuse.
    lag = 0.5 * xp.arange(2, stream).astype(np.float32)[:, None, None]
    both = radius(first)[:, None] * cosine(materialize(angle(second))[:, None] - lag)
    return materialize(both).reshape(len(rows), 2 * pairs, -1)[:, :dimension]


def mirror(rows: Indices) -> tuple[Any, Any]:
    """Each row's draw and its sign, where row 2k + 1 is the mirror image of row 2k."""
    return rows // 2, (1 - 2 * (rows % 2)).astype(np.float32)[:, None, None]


def paired(rows: Indices, first: int) -> Indices:
    """Each row's number, or from row `first` on, that of the first in its mirrored pair."""
    return xp.where(rows < first, rows, rows - rows % 2)


def evaluation_key(key_data: Stream, number: Any) -> Stream:
    """The key data, on axis 0, that a random `fun` gets for that evaluation of a search."""
    source = stream(key_data, _OBJECTIVE)
    return xp.stack(threefry(source[0], source[1], _word(number), np.uint32(0)))


def branch(stream: Stream, number: Any) -> Stream:
    """A stream that is independent of this one, and of those of other numbers."""
    words = threefry(stream[0], stream[1], _word(-1 - number), np.uint32(0))
    return materialize(xp.stack(words))


def typed_key(key_data: Any) -> Array:
    """A JAX key, from key data."""
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def split(key_data: Integer, indices: Integer) -> Stream:
    """The key data, on axis 0, of `jax.random.split(key, n)[indices]` alone."""
    key = key_data[:2] if len(key_data) == 2 else stream(key_data)
    return xp.stack(threefry(key[0], key[1], np.uint32(0), _word(indices), rounds=20))
