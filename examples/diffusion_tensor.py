"""Fits a diffusion tensor to each of the 1000 voxels of an MRI scan, in one call.

A voxel's signal along the gradient g, at the weighting b, is S0 exp(-b g'Dg). S0 is in the
hundreds, and the tensor D near 0.001 mm^2/s. The scan is `small_64D`, from DIPY
(Garyfallidis et al., 2014; BSD licence).
"""

import sys
import time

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


def residuals(p, design, signal, xp=np):
    return p[0] * xp.exp(-design @ p[1:]) - signal


def misfit(p, design, signal):
    return jnp.sum(residuals(p, design, signal, jnp) ** 2)


def guesses(signals):
    """The unweighted signal, and free diffusion as in tissue."""
    return np.array([[max(s[0], 1), 1e-3, 1e-3, 1e-3, 0, 0, 0] for s in signals])


def fit_all(starts, design, signals):
    method = bj.adaptive(restarts=0)
    return bj.minimize_many(
        misfit,
        starts,
        args=(design, signals),
        in_axes=(None, 0),
        method=method,
        max_evals=700,
    )


def fit_with_scipy(starts, design, signals):
    """Each voxel's least sum of squares, by Levenberg-Marquardt."""
    fits = (
        least_squares(residuals, start, method="lm", args=(design, signal))
        for start, signal in zip(starts, signals, strict=True)
    )
    return np.array([2 * fit.cost for fit in fits])


def anisotropy(entries):
    """The fractional anisotropy: 0 where water moves freely, and 1 along a fibre."""
    tensors = np.zeros((len(entries), 3, 3))
    tensors[:, ROWS, COLUMNS] = tensors[:, COLUMNS, ROWS] = entries
    rates = np.maximum(np.linalg.eigvalsh(tensors), 1e-9)
    return np.sqrt(1.5 * rates.var(axis=1) / np.mean(rates**2, axis=1))


def draw(volume, path):
    canvas = Figure(figsize=(10, 4.2), layout="constrained")
    for z, ax in enumerate(canvas.subplots(2, 5).flat):
        image = ax.imshow(
            volume[:, :, z].T, vmin=0, vmax=1, cmap="magma", origin="lower"
        )
        ax.set(title=f"slice {z}", xticks=[], yticks=[])
    canvas.colorbar(image, ax=canvas.axes, label="fractional anisotropy")
    canvas.savefig(path, dpi=80)


def timed(fit, *arguments):
    start = time.perf_counter()
    found = fit(*arguments)
    np.asarray(getattr(found, "fun", found))
    return found, time.perf_counter() - start


def main():
    design, scan = load_scan()
    signals = scan.reshape(-1, scan.shape[-1])
    problem = guesses(signals), design, signals
    _, first = timed(fit_all, *problem)
    fits, seconds = timed(fit_all, *problem)
    reference, scipy_seconds = timed(fit_with_scipy, *problem)
    close = np.mean(np.asarray(fits.fun) <= 1.001 * reference)
    print(fits)
    print(f"{close:.1%} of the voxels are within 0.1% of SciPy's residual.")
    print(f"{seconds:.3f} s after compiling for {first - seconds:.1f} s.", end=" ")
    print(f"A loop over SciPy takes {scipy_seconds:.2f} s.")
    draw(
        anisotropy(np.asarray(fits.x)[:, 1:]).reshape(scan.shape[:3]), "anisotropy.png"
    )
    print("Saved anisotropy.png")
    return 0 if close >= 0.99 else 1


if __name__ == "__main__":
    sys.exit(main())
