"""Error bars on the smooth everyday fits, beside those of the exact Hessian in float64.

python -m benchmarks.error_bars [--fits NAME ...]
"""

import argparse

import jax
import numpy as np

import barycenter_jax as bj
from benchmarks import common
from benchmarks.everyday import models, solvers

DATA_SETS = 48
SMOOTH = [name for name, model in models.MODELS.items() if model.kind != "absolute"]


def exact(name: str, points: np.ndarray, data: np.ndarray) -> np.ndarray:
    """By automatic differentiation, in the model's own units."""
    model = models.MODELS[name]

    def loss(u: jax.Array, row: jax.Array) -> jax.Array:
        return model.loss(u * model.units, row, jax.numpy)

    with jax.enable_x64():
        hessians = np.asarray(
            jax.jit(jax.vmap(jax.hessian(loss)))(points / model.units, data)
        )
    rises = np.array(list(map(model.loss, points, data))) / (
        data.shape[1] - points.shape[1]
    )
    variances = np.diagonal(np.linalg.inv(hessians), 0, 1, 2)
    with np.errstate(invalid="ignore"):
        return model.units * np.sqrt(
            2 * variances * (1 if model.kind == "counts" else rises[:, None])
        )


def row(name: str) -> list[float]:
    model, drawn = models.MODELS[name], models.sample(name, DATA_SETS, 0)
    kind = {"errors": "squares", "observations": drawn.data.shape[1]}
    fits = bj.minimize_many(
        solvers.traced(name),
        drawn.guesses,
        args=(drawn.data,),
        in_axes=0,
        method=bj.adaptive(restarts=0),
        **{"errors": "chi2"} if model.kind == "counts" else kind,
    )
    points = np.asarray(fits.x, float)
    fitted = list(map(model.loss, points, drawn.data)) <= solvers.CLOSE * drawn.least
    std = np.asarray(fits.std)[fitted]
    ratios = std / exact(name, points[fitted], drawn.data[fitted])
    wrong = np.isfinite(std) & ~((ratios > 0.5) & (ratios < 2))
    shares = (
        (abs(ratios - 1) < 0.1).all(axis=1),
        ~np.isfinite(std).all(axis=1),
        wrong.any(axis=1),
    )
    return list(np.mean(shares, axis=1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", nargs="+", choices=SMOOTH, default=SMOOTH)
    options = parser.parse_args()
    rows = {name: row(name) for name in options.fits}
    rows["all"] = np.mean(list(rows.values()), axis=0)
    header = ["of the fitted", "all within 10%", "some not finite", "some off by 2"]
    common.table(header, ([name, *shares] for name, shares in rows.items()))
