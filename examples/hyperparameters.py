"""Tunes a scikit-learn pipeline on the UCI digits, through the Optuna sampler."""

import matplotlib.pyplot as plt
import numpy as np
import optuna
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.svm import SVC

from barycenter_jax.integrations.optuna import BarycenterSampler

IMAGES, TEST_IMAGES, LABELS, TEST_LABELS = train_test_split(
    *load_digits(return_X_y=True), train_size=600, random_state=0
)


def model(trial: optuna.trial.BaseTrial) -> Pipeline:
    return make_pipeline(
        PCA(trial.suggest_int("components", 2, 40), random_state=0),
        SVC(
            C=trial.suggest_float("C", 1e-2, 1e3, log=True),
            gamma=trial.suggest_float("gamma", 1e-6, 1, log=True),
        ),
    )


def main() -> None:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=BarycenterSampler(seed=0), direction="maximize")
    study.optimize(
        lambda trial: cross_val_score(model(trial), IMAGES, LABELS, cv=3).mean(), 40
    )
    score = model(study.best_trial).fit(IMAGES, LABELS).score(TEST_IMAGES, TEST_LABELS)
    print(f"held-out accuracy {score:.1%} with {study.best_params}")

    errors = 1 - np.array([trial.value for trial in study.trials])
    _, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    ax.semilogy(errors, ".", label="trials")
    ax.semilogy(np.minimum.accumulate(errors), label="best so far")
    ax.set(xlabel="trial", ylabel="cross-validation error")
    ax.legend()
    plt.savefig("hyperparameters.png", dpi=90)
    if score < 0.96:
        raise SystemExit("That is under 96%.")


if __name__ == "__main__":
    main()
