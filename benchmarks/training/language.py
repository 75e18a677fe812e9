"""The held-out score of the language-model example, beside its control."""

import numpy as np

from benchmarks import common
from examples.language_model import lipogram


def main() -> None:
    canvas, ax = common.figure(1)
    rows = []
    for label, shuffled in ("trained", False), ("shuffled losses", True):
        run = lipogram.train(
            *lipogram.load(lipogram.MODEL), lipogram.STEPS, shuffled, every=5
        )
        seconds, found = common.timed(
            lambda run=run: [(n, scores) for n, _, scores in run]
        )
        steps, scores = map(np.array, zip(*found, strict=True))
        mean, error = scores.mean(axis=1), scores.std(axis=1) / np.sqrt(scores.shape[1])
        ax.plot(steps, mean, label=label)
        ax.fill_between(steps, mean - error, mean + error, alpha=0.2)
        rows.append(
            [
                label,
                mean[0],
                mean[-1],
                common.mean_and_error(scores[-1] - scores[0]),
                seconds,
            ]
        )
    common.table(["held-out prompts", "before", "after", "gain", "seconds"], rows)
    ax.set(xlabel="steps", ylabel="held-out score: new words without e")
    ax.legend()
    common.save(canvas, "language-model.png")
