"""Claims that are false or missing, by what another solver gains; and errors that are wrong.

python -m benchmarks.claims [FAMILY ...] [--held-out] [--residuals] [--vmap] [--once]
    [--float32]
"""

import argparse
import warnings
import zlib
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import barycenter_jax as bj
from benchmarks import common
from benchmarks.claims.problems import DEVELOPED, HELD_OUT, Case

GAP = 1e-3  # An answer is at a minimum if no solver gains this share of f.
WRONG = 1.5  # the factor by which a wrong error is off


class Counts(NamedTuple):
    runs: int
    claims: int
    false_claims: int
    minima: int  # the runs that have reached one
    claimed_minima: int  # those of them that say so
    with_errors: int  # the runs whose errors are all finite
    errors: int  # finite ones
    wrong_errors: int
    evaluations: int


def solve(
    case: Case, method: bj.Method, mapped: bool, residuals: bool = False
) -> bj.Result:
    fun = partial(case.residuals if residuals else case.loss, xp=jnp)
    options = {"method": method, "residuals": residuals, **(case.errors or {})}
    if not mapped:
        return bj.minimize_many(
            fun, case.starts, args=(case.data,), in_axes=0, **options
        )
    one = jax.vmap(lambda x0, data: bj.minimize(fun, x0, args=(data,), **options))
    with jax.enable_x64(case.starts.dtype == float):
        return jax.device_get(jax.jit(one)(case.starts, case.data))


def exact_errors(
    case: Case, points: np.ndarray, least: np.ndarray, residuals: bool
) -> np.ndarray:
    """Those of the Hessian in float64, at the minimum that Newton's steps reach.

    With `residuals` they are Gauss and Newton's.
    """
    assert case.errors is not None

    def gauss_newton(*inputs: Any) -> Any:
        jacobian = jax.jacfwd(partial(case.residuals, xp=jnp))(*inputs)
        return 2 * jacobian.T @ jacobian

    with jax.enable_x64():
        loss = partial(case.loss, xp=jnp)
        hessian = gauss_newton if residuals else jax.hessian(loss)
        both = jax.jit(jax.vmap(lambda *a: (jax.grad(loss)(*a), hessian(*a))))
        for _ in range(4):
            slopes, curvature = map(np.asarray, both(points, case.data.copy()))
            units = np.abs(points)[:, None] * np.abs(points)[..., None]
            inverse = np.linalg.pinv(curvature * units, 1e-17) * units
            points = points - (inverse @ slopes[..., None])[..., 0]
    count = case.errors.get("observations")
    rise = least[:, None] / (count - points.shape[1]) if count else 0.5
    return np.sqrt(2 * rise * np.diagonal(inverse, axis1=1, axis2=2))


def judge(case: Case, result: bj.Result, residuals: bool = False) -> Counts:
    points, claims = np.asarray(result.x, float), np.asarray(result.converged)
    values = np.array(
        [case.loss(*pair, np) for pair in zip(points, case.data, strict=True)]
    )
    least = np.array(list(map(case.least, points, case.data)))
    is_down = values - least <= GAP * np.abs(least) + case.floor
    finite = wrong = np.zeros(points.shape, bool)
    if case.errors:
        finite = np.isfinite(result.std)
        ratios = result.std / exact_errors(case, points, least, residuals)
        wrong = finite & ~(np.abs(np.log(ratios)) < np.log(WRONG))
    is_minimum = is_down & (values <= (1 + GAP) * case.lowest + case.floor)
    flags = claims | True, claims, claims & ~is_down, is_minimum, is_minimum & claims
    return Counts(
        *(
            int(np.sum(x))
            for x in (*flags, finite.all(axis=1), finite, wrong, result.nfev)
        )
    )


def row(name: str, counts: Counts) -> list[Any]:
    def share(part: int, whole: int) -> str:
        return f"{part} of {whole}" if whole else ""

    return [
        name,
        share(counts.claims, counts.runs),
        share(counts.false_claims, counts.claims),
        share(counts.claimed_minima, counts.minima),
        counts.with_errors or "",
        share(counts.wrong_errors, counts.errors),
        counts.evaluations // counts.runs,
    ]


def rows(options: argparse.Namespace) -> Any:
    families = HELD_OUT if options.held_out else DEVELOPED
    method, all_counts = bj.adaptive(restarts=0 if options.once else None), []
    for name in options.families or families:
        make, sizes = families[name]
        for size in sizes:
            random = np.random.default_rng(
                [options.seed, zlib.crc32(f"{name}{size}".encode())]
            )
            is_large = isinstance(size, int) and size >= 30
            case = make(
                size, max(options.problems // (10 if is_large else 1), 1), random
            )
            if case.residuals is None if options.residuals else case.needs_residuals:
                continue
            # Under a transformation, data that float32 blurs are refused.
            if (
                options.vmap
                and options.dtype == np.float32
                and size == "quartz resonance"
            ):
                continue
            case = case._replace(starts=case.starts.astype(options.dtype))
            result = solve(case, method, options.vmap, options.residuals)
            all_counts.append(judge(case, result, options.residuals))
            yield row(f"{name}, {size}", all_counts[-1])
    yield row("all", Counts(*np.sum(all_counts, axis=0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--held-out", action="store_true")
    parser.add_argument(
        "--residuals", action="store_true", help="of the fits that have them"
    )
    parser.add_argument("--vmap", action="store_true", help="under jit(vmap)")
    parser.add_argument("--once", action="store_true", help="with restarts=0")
    parser.add_argument("--problems", type=int, default=40, help="a tenth from 30-D on")
    parser.add_argument("--seed", type=int, default=0)
    common.add_precision(parser)
    warnings.simplefilter("ignore")
    header = ["", "claims", "false", "right answers claimed", "runs with errors"]
    common.table([*header, "wrong errors", "evaluations"], rows(parser.parse_args()))
