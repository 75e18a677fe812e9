"""A noisy problem whose true mean is known, and the score of a solver's answers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

TARGETS = np.geomspace(
    10**-0.5, 1e-3, 6
)  # shares of the start's excess over the least mean


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """`simulate(x, random)` is one evaluation, and with `random=None` the true mean."""

    simulate: Callable[[np.ndarray, Any], float]
    x0: list[float]
    region: tuple[Any, Any]  # where a user would look. The peers are always told it.
    is_bounded: bool = True  # whether it is a pair of bounds, which we are told too

    @property
    def limits(self) -> list[np.ndarray]:
        return [np.full(len(self.x0), side, float) for side in self.region]

    def sample(self, x: Any, random: Any) -> float:
        with np.errstate(all="ignore"):
            return float(self.simulate(np.asarray(x, float), random))

    def mean(self, x: Any) -> float:
        return float(np.nan_to_num(self.sample(x, None), nan=1e300, posinf=1e300))

    @functools.cached_property
    def least(self) -> float:
        """The least mean in the basin of x0."""
        low, high = self.limits
        units, x = high - low, self.x0 / (high - low)
        bounds = Bounds(low / units, high / units) if self.is_bounded else None
        for method in "L-BFGS-B", "Nelder-Mead", "L-BFGS-B":
            x = minimize(
                lambda u: self.mean(u * units), x, method=method, bounds=bounds
            ).x
        return self.mean(x * units)

    def regret(self, x: Any) -> float:
        """The excess of the mean at x, as a share of the start's."""
        return (self.mean(x) - self.least) / (self.mean(self.x0) - self.least)


def scores(regrets: Any) -> np.ndarray:
    """The share of the targets that each regret reaches."""
    return np.mean(np.asarray(regrets)[..., None] <= TARGETS, axis=-1)


def constants(seed: int, *shape: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=shape)


def rotation(seed: int, d: int) -> np.ndarray:
    return np.linalg.qr(constants(seed, d, d))[0]


def gaussian(random: Any, *shape: int) -> Any:
    return np.zeros(shape) if random is None else random.normal(size=shape)


def share(random: Any, trials: int, chance: Any) -> Any:
    """The share of successes."""
    return chance if random is None else random.binomial(trials, chance) / trials


def counts(random: Any, rate: Any) -> Any:
    return rate if random is None else random.poisson(rate)
