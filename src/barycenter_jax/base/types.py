"""Names for types: those of public signatures, and the shapes of arrays inside a search.

Shapes are written as in jaxtyping. `lanes` counts searches, and is 1 in an array that they all
share. `d` is the dimension, `n` counts test points, and `functions` is f and its constraints.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Protocol, TypeAlias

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


Scalar = Annotated[Array, "lanes"]  # a float for each search
Integer = Annotated[Array, "lanes"]
Flag = Annotated[Array, "lanes"]
Vector = Annotated[Array, "d lanes"]  # a point, or a number for each axis or direction
Mask = Annotated[Array, "d lanes"]  # a flag for each of those
Frame = Annotated[Array, "d d lanes"]  # rows that are directions in x, with lengths
Points = Annotated[Array, "n d lanes"]
Values = Annotated[Array, "n lanes"]  # a number or a flag for each test point
Indices = Annotated[Array, "n"]  # which of a query's points are meant
Table = Annotated[Array, "n functions lanes"]
PerFunction = Annotated[Array, "functions lanes"]
PerConstraint = Annotated[Array, "constraints lanes"]
Stream = Annotated[Array, "2 lanes"]  # the key of `sampling.normal`


class _SciPyBounds(Protocol):
    lb: Any
    ub: Any


Bounds: TypeAlias = Sequence[PyTree] | Array | _SciPyBounds | None
