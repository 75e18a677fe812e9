"""Fits a diffusion tensor to each of the 1000 voxels of an MRI scan, in one call.

A voxel's signal along the gradient g, at the weighting b, is S0 exp(-b g'Dg). S0 is in the
hundreds, and the tensor D near 0.001 mm^2/s. The scan is `small_64D`, from DIPY
(Garyfallidis et al., 2014; BSD licence).
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from dipy.data import get_fnames
from dipy.io.gradients import read_bvals_bvecs
from dipy.io.image import load_nifti_data
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import barycenter_jax as bj

ROWS, COLUMNS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]  # D's six entries


def load_scan():
    """The matrix that turns D's entries into b g'Dg, and the signals, (x, y, z, 65)."""
    image, weightings, gradients = get_fnames(name="small_64D")
    b, g = read_bvals_bvecs(weightings, gradients)
    g = np.nan_to_num(g)
    design = b[:, None] * g[:, ROWS] * g[:, COLUMNS] * [1, 1, 1, 2, 2, 2]
    return design, load_nifti_data(image).astype(float)


def residuals(p, design, signal, xp=jnp):
    return p[0] * xp.exp(-design @ p[1:]) - signal


def guesses(signals):
    """The unweighted signal, and free diffusion as in tissue."""
    tensor = np.broadcast_to([1e-3, 1e-3, 1e-3, 0, 0, 0], (*signals.shape[:-1], 6))
    return np.concatenate([np.maximum(signals[..., :1], 1), tensor], axis=-1)


def fit_all(starts, design, signals, **options):
    return bj.minimize_many(
        residuals,
        starts,
        args=(design, signals),
        in_axes=(None, 0),
        method=bj.adaptive(restarts=0),
        residuals=True,
        **options,
    )


def fit_with_scipy(starts, design, signals, method="lm", **options):
    """Each voxel's least sum of squares, by Levenberg-Marquardt."""
    fits = (
        least_squares(
            residuals, start, method=method, args=(design, signal, np), **options
        )
        for start, signal in (
            (starts[k], signals[k]) for k in np.ndindex(signals.shape[:-1])
        )
    )
    return np.array([2 * fit.cost for fit in fits])


def diffusivity(entries):
    """The mean over all directions, in mm^2/s."""
    return entries[:3].mean()


def anisotropy(entries):
    """The fractional anisotropy: 0 where water moves freely, and 1 along a fibre."""
    counts, isotropic = jnp.array([1, 1, 1, 2, 2, 2]), jnp.array([1, 1, 1, 0, 0, 0])
    uneven = entries - diffusivity(entries) * isotropic
    return jnp.sqrt(1.5 * (counts @ uneven**2) / (counts @ entries**2))


def with_errors(measure, fits):
    """A function of the tensor in each voxel, and its error to first order."""
    at_voxel = jax.value_and_grad(lambda p: measure(p[1:]))
    values, slopes = jnp.vectorize(at_voxel, signature="(p)->(),(p)")(fits.x)
    return values, jnp.einsum("...i,...ij,...j", slopes, fits.covariance, slopes) ** 0.5


def draw(fits, path):
    canvas = Figure(figsize=(10, 7.4), layout="constrained")
    rows = iter(canvas.subplots(4, 5))
    for name, measure in (
        ("anisotropy", anisotropy),
        ("diffusivity, mm²/s", diffusivity),
    ):
        for label, volume in zip(
            (name, "its error"), with_errors(measure, fits), strict=True
        ):
            axes = next(rows)
            scale = {"vmin": 0, "vmax": np.nanquantile(volume, 0.99)}
            for z, ax in zip(range(0, 10, 2), axes, strict=True):
                image = ax.imshow(
                    volume[:, :, z].T, cmap="magma", origin="lower", **scale
                )
                ax.set(
                    xticks=[], yticks=[], title=f"slice {z}" * (label == "anisotropy")
                )
            canvas.colorbar(image, ax=axes, label=label, aspect=8)
    canvas.savefig(path, dpi=80)


def main():
    design, scan = load_scan()
    problem = guesses(scan), design, scan
    fits = fit_all(*problem, batch_dims=3, errors="squares")
    close = np.mean(np.ravel(fits.fun) <= 1.001 * fit_with_scipy(*problem))
    print(fits)
    print(f"{close:.1%} of the voxels are within 0.1% of SciPy's residual.")
    draw(fits, "diffusion-tensor.png")
    print("Saved diffusion-tensor.png")
    return 0 if min(close, np.isfinite(fits.std).mean()) >= 0.99 else 1


if __name__ == "__main__":
    sys.exit(main())
