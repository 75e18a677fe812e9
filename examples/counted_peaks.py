"""Fits a peak to each of 2000 spectra of Poisson counts, with missing channels.

The truth is known here, so it can check the error bars: one error should cover it in 68%
of the spectra, and two in 95%.
"""

import sys

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import barycenter_jax as bj

SPECTRA, KEV = 2000, np.linspace(650, 674, 60)


def expected(p, kev):
    return (
        p["height"] * jnp.exp(-0.5 * ((kev - p["centre"]) / p["width"]) ** 2)
        + p["floor"]
    )


def deviance(p, counts, present):
    """Twice the negative log-likelihood, less that of a perfect fit: a kind of chi-squared."""
    mean = expected(p, KEV)
    terms = mean - counts + counts * jnp.log(jnp.maximum(counts, 1) / mean)
    return 2 * jnp.sum(terms, where=present)


def simulate(random):
    ranges = {
        "centre": (660, 664),
        "floor": (8, 20),
        "height": (100, 400),
        "width": (1.2, 2),
    }
    truth = {name: random.uniform(*ends, SPECTRA) for name, ends in ranges.items()}
    counts = random.poisson(expected(truth, KEV[:, None])).T
    present = random.random(counts.shape) > 0.15
    return truth, np.where(present, counts, 0), present


def draw(fits, pulls, counts, present, path):
    canvas = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = canvas.subplots(1, 2)
    first, fine = {name: x[0] for name, x in fits.x.items()}, np.linspace(650, 674, 300)
    left.plot(KEV[present[0]], counts[0, present[0]], ".", fine, expected(first, fine))
    left.set(title="The first spectrum and its fit", xlabel="keV", ylabel="counts")
    edges = np.linspace(-4, 4, 33)
    for name, pull in pulls.items():
        right.hist(pull, edges, density=True, histtype="step", label=name)
    right.plot(
        edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), "k:", label="normal"
    )
    right.set(title="All spectra", xlabel="(fit - truth) / error")
    right.legend()
    canvas.savefig(path, dpi=80)


def main():
    truth, counts, present = simulate(np.random.default_rng(0))
    guesses = {
        "centre": KEV[counts.argmax(axis=1)],
        "floor": np.full(SPECTRA, 10.0),
        "height": counts.max(axis=1).astype(float),
        "width": np.ones(SPECTRA),
    }
    fits = bj.minimize_many(
        deviance,
        guesses,
        args=(counts, present),
        in_axes=0,
        method=bj.adaptive(restarts=0),
        errors="chi2",
    )
    print(fits, fits.to_frame().head(3).to_string(), sep="\n")
    pulls = {
        name: np.asarray((fits.x[name] - truth[name]) / fits.std[name])
        for name in truth
    }
    shares = np.mean(np.abs(list(pulls.values()))[..., None] < [1, 2], axis=1)
    for name, (one, two) in zip(pulls, shares, strict=True):
        print(f"{name}: within one error {one:.1%}, within two {two:.1%}")
    draw(fits, pulls, counts, present, "counted-peaks.png")
    print("Saved counted-peaks.png")
    normal = np.array([0.683, 0.954])
    return int(
        (abs(shares - normal) > 3 * np.sqrt(normal * (1 - normal) / SPECTRA)).any()
    )


if __name__ == "__main__":
    sys.exit(main())
