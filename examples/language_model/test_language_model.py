"""Downloads distilgpt2, checks our forward pass, and trains it for a few steps."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import barycenter_jax as bj
from examples.language_model import gpt2, lipogram

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


def test_the_forward_pass_is_the_publishers():
    params, config, tokenizer = gpt2.load(REFERENCE["model"])
    tokens = jnp.array([tokenizer.encode(REFERENCE["text"]).ids])
    logits = gpt2.logits(params, gpt2.states(params, config, tokens)[0][0])
    np.testing.assert_allclose(
        logits[:, :: REFERENCE["every"]], REFERENCE["logits"], atol=5e-3
    )
    written = jax.jit(lambda p: gpt2.continued(p, config, tokens, 6))(params)
    assert np.hstack([tokens, written])[0].tolist() == REFERENCE["continued"]


def test_a_few_steps_raise_the_score_and_form_no_matrix():
    params, task = lipogram.load(lipogram.MODEL)
    prompts = task.prompts("cat", "saw")
    assert bj.formed_leaves(lambda p: task.scores(p, prompts).sum(), params) == {}
    before, after = (scores for *_, scores in lipogram.train(params, task, steps=6))
    assert after.mean() > before.mean()
