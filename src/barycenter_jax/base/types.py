"""Names for the types in public signatures."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from barycenter_jax.base.pytrees import PyTree

Array: TypeAlias = jax.Array | np.ndarray
Key: TypeAlias = int | np.integer | Array
Numbers: TypeAlias = ArrayLike | Sequence[float]
# It is called with a pytree like x0 and the user's own arguments, and returns one number.
Objective: TypeAlias = Callable[..., Any]
Constraints: TypeAlias = Callable[..., PyTree] | bool | None


class _SciPyBounds(Protocol):
    lb: Any
    ub: Any


Bounds: TypeAlias = Sequence[PyTree] | Array | _SciPyBounds | None
