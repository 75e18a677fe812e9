"""Tunes the prefilter of a least-squares system identification.

Noise on the output biases least squares, and filtering input and output alike can undo
that. The search scores a filter on validation data; a third set is kept for the report.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import freqz, lfilter

import barycenter_jax as bj

SYSTEM = [0, 1.0, 0.5], [1, -1.5, 0.8]
INPUTS, NOISES = np.random.default_rng(0).standard_normal((2, 3, 1000))
OUTPUTS = lfilter(*SYSTEM, INPUTS) + 1.5 * NOISES
TRAIN, VALIDATION, TEST = zip(INPUTS, OUTPUTS, strict=True)


def identify(prefilter: dict) -> tuple[np.ndarray, np.ndarray]:
    """A second-order model, fitted to data that passed through two complex poles."""
    radius, angle = prefilter["radius"], prefilter["angle"]
    u, y = lfilter([1], [1, -2 * radius * np.cos(angle), radius**2], TRAIN)
    regressors = np.column_stack([u[1:-1], u[:-2], -y[1:-1], -y[:-2]])
    fitted = np.linalg.lstsq(regressors, y[2:])[0]
    return np.append(0, fitted[:2]), np.append(1, fitted[2:])


def simulation_error(prefilter: dict, data: tuple) -> float:
    u, y = data
    return np.mean((lfilter(*identify(prefilter), u) - y) ** 2)


def main() -> None:
    start = {"radius": 0.0, "angle": 1.5}
    bounds = 0, {"radius": 0.99, "angle": np.pi}
    result = bj.minimize_blackbox(
        simulation_error, start, args=(VALIDATION,), bounds=bounds, max_evals=80
    )
    plain, tuned = (
        simulation_error(prefilter, TEST) for prefilter in (start, result.x)
    )
    floor = np.mean((1.5 * NOISES[2]) ** 2)
    print(
        f"held-out error: {plain:.2f} unfiltered, {tuned:.2f} tuned, "
        f"{floor:.2f} for the true system"
    )

    _, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    models = {
        "true": SYSTEM,
        "unfiltered": identify(start),
        "tuned filter": identify(result.x),
    }
    for (name, model), style in zip(models.items(), ("k", "C1", "C0--"), strict=True):
        frequencies, response = freqz(*model)
        ax.semilogy(frequencies, abs(response), style, label=name)
    ax.set(xlabel="radians per sample", ylabel="gain")
    ax.legend()
    plt.savefig("filter-tuning.png", dpi=90)
    if tuned > 1.1 * floor:
        raise SystemExit("The tuned model is poor.")


if __name__ == "__main__":
    main()
