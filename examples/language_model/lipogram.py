"""Teaches a pretrained GPT-2 to write without the letter e, with no gradient.

A rule scores what the model writes: the share of its tokens that are whole words, new to
the text, and free of e. Every weight is trained. The default model is distilgpt2, by
Hugging Face (Apache 2.0).

python -m examples.language_model.lipogram [--shuffled] [--steps N] [--model NAME_OR_FOLDER]
"""

import argparse
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import barycenter_jax as bj
from examples.language_model import gpt2

MODEL, STEPS = "distilbert/distilgpt2", 40
POPULATION, PROMPTS_PER_STEP, WRITTEN, SIGMA, RATE = 64, 8, 4, 0.004, 3.0
# Each of these words is one token. Held-out prompts share no noun or verb with the others.
NOUNS = "man girl dog king doctor teacher farmer child captain artist cat judge"
VERBS = "saw found wanted opened took said looked went made asked was had"
HELD_OUT_NOUNS = (
    "woman boy horse queen nurse student soldier baby pilot writer bird driver"
)
HELD_OUT_VERBS = (
    "noticed lost needed closed gave thought walked came built told is kept"
)


class Task(NamedTuple):
    config: gpt2.Config
    tokenizer: Any
    allowed: jax.Array  # for each token, whether it is a word without e

    def prompts(self, nouns: str, verbs: str) -> jax.Array:
        pairs = itertools.product(nouns.split(), verbs.split())
        return jnp.array([self.tokenizer.encode(f"The {n} {v}").ids for n, v in pairs])

    def scores(self, params: gpt2.Params, prompts: jax.Array) -> jax.Array:
        written = gpt2.continued(params, self.config, prompts, WRITTEN)
        text = jnp.concatenate([prompts, written], axis=1)
        repeated = jnp.tril(text[:, :, None] == text[:, None, :], -1).any(axis=2)
        return jnp.mean(self.allowed[written] & ~repeated[:, -WRITTEN:], axis=1)


def load(name: str) -> tuple[gpt2.Params, Task]:
    params, config, tokenizer = gpt2.load(name)
    words = [tokenizer.decode([k]) for k in range(len(params["wte.weight"]))]
    allowed = [bool(re.fullmatch(" [a-df-z]+", word.lower())) for word in words]
    return params, Task(config, tokenizer, jnp.array(allowed))


def train(
    params: gpt2.Params, task: Task, steps: int, shuffled: bool = False, every: int = 10
) -> Iterator[tuple[int, gpt2.Params, np.ndarray]]:
    """Now and then, the step, the weights, and the score on each held-out prompt."""
    prompts, held_out = (
        task.prompts(NOUNS, VERBS),
        task.prompts(HELD_OUT_NOUNS, HELD_OUT_VERBS),
    )

    def loss(params: gpt2.Params, key: jax.Array) -> jax.Array:
        batch = jax.random.choice(key, prompts, (PROMPTS_PER_STEP,), replace=False)
        value = -task.scores(params, batch).mean()
        return _shuffled(value, key) if shuffled else value

    opt = optax.chain(
        bj.pseudo_gradient(
            rank=1, sigma=SIGMA, population=POPULATION, chunk_size=POPULATION
        ),
        optax.sgd(RATE),
    )

    @jax.jit(donate_argnums=0)
    def step(params: gpt2.Params, state: optax.OptState) -> tuple:
        updates, state = opt.update(None, state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    state, scores = opt.init(params), jax.jit(task.scores)
    for done in range(steps + 1):
        if done % every == 0 or done == steps:
            yield done, params, np.asarray(scores(params, held_out))
        if done < steps:
            params, state = step(params, state)


@jax.custom_batching.custom_vmap
def _shuffled(loss: jax.Array, key: jax.Array) -> jax.Array:
    """For the control run: deals the population's losses out to the wrong test points."""
    return loss


@_shuffled.def_vmap
def _(size: int, batched: list[bool], losses: jax.Array, key: jax.Array) -> tuple:
    return jax.random.permutation(key, losses), True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--model", default=MODEL, help="a name on Hugging Face, or a folder"
    )
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--shuffled", action="store_true", help="the control run")
    options = parser.parse_args()

    start, task = load(options.model)
    samples = task.prompts(HELD_OUT_NOUNS, HELD_OUT_VERBS)[::50]
    write, first = (
        jax.jit(lambda p: gpt2.continued(p, task.config, samples, WRITTEN)),
        None,
    )
    for done, params, scores in train(start, task, options.steps, options.shuffled):
        first = scores if first is None else first
        gain, error = (
            np.mean(scores - first),
            np.std(scores - first) / np.sqrt(len(scores)),
        )
        written = np.hstack([samples, write(params)]).tolist()
        texts = list(map(task.tokenizer.decode, written))
        print(
            f"step {done}: {scores.mean():.3f} ({gain:+.3f} ± {error:.3f})",
            texts,
            flush=True,
        )


if __name__ == "__main__":
    main()
