"""GPT-2 in plain JAX. It knows nothing of the optimizer."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from huggingface_hub import snapshot_download
from safetensors.numpy import load_file
from tokenizers import CompiledTokenizer, Tokenizer

Params = dict[str, jax.Array]  # under the names that the published files use
Memory = list[tuple[jax.Array, jax.Array]]  # each layer's keys and values so far
_FILES = ["config.json", "model.safetensors", "tokenizer.json"]
_MASKS = ".attn.bias", ".attn.masked_bias"  # stored beside the weights, but not weights


class Config(NamedTuple):
    n_layer: int
    n_head: int
    layer_norm_epsilon: float = 1e-5


def load(name: str) -> tuple[Params, Config, CompiledTokenizer]:
    """From a folder, or else by name from Hugging Face."""
    is_folder = Path(name).is_dir()
    folder = Path(name if is_folder else snapshot_download(name, allow_patterns=_FILES))
    if missing := [file for file in _FILES if not (folder / file).is_file()]:
        raise SystemExit(f"{name} has no {', '.join(missing)}.")
    settings = json.loads((folder / "config.json").read_text())
    if settings.get("model_type") != "gpt2":
        raise SystemExit(f"{name} is not a GPT-2 model.")
    params = {
        key.removeprefix("transformer."): jnp.asarray(value)
        for key, value in load_file(folder / "model.safetensors").items()
        if not key.endswith(_MASKS) and key != "lm_head.weight"
    }
    config = Config(*(settings[field] for field in Config._fields))
    return params, config, Tokenizer.from_file(str(folder / "tokenizer.json")).compile()


def random(
    key: jax.Array, config: Config, width: int, words: int, length: int
) -> Params:
    """An untrained model."""
    shapes: dict[str, Any] = {"ln_f": (width,)}
    for k in range(config.n_layer):
        shapes |= {
            f"h.{k}.ln_1": (width,),
            f"h.{k}.attn.c_attn": (width, 3 * width),
            f"h.{k}.attn.c_proj": (width, width),
            f"h.{k}.ln_2": (width,),
            f"h.{k}.mlp.c_fc": (width, 4 * width),
            f"h.{k}.mlp.c_proj": (4 * width, width),
        }
    params = {f"{name}.bias": jnp.zeros(shape[-1]) for name, shape in shapes.items()}
    shapes |= {"wte": (words, width), "wpe": (length, width)}
    for k, (name, shape) in enumerate(shapes.items()):
        noise = 0.02 * jax.random.normal(jax.random.fold_in(key, k), shape)
        params[f"{name}.weight"] = noise if len(shape) > 1 else jnp.ones(shape)
    return params


def states(
    params: Params, config: Config, tokens: jax.Array, memory: Memory | None = None
) -> tuple[jax.Array, Memory]:
    """The last layer's states for (texts, length) tokens that follow those in `memory`."""

    def dense(name: str, x: jax.Array) -> jax.Array:
        return x @ params[f"{name}.weight"] + params[f"{name}.bias"]

    def norm(name: str, x: jax.Array) -> jax.Array:
        x = jax.nn.standardize(x, epsilon=config.layer_norm_epsilon)
        return x * params[f"{name}.weight"] + params[f"{name}.bias"]

    past = memory[0][0].shape[1] if memory else 0
    places = past + jnp.arange(tokens.shape[1])
    visible = jnp.arange(past + tokens.shape[1])[None] <= places[:, None]
    x, remembered = params["wte.weight"][tokens] + params["wpe.weight"][places], []
    for k in range(config.n_layer):
        heads = dense(f"h.{k}.attn.c_attn", norm(f"h.{k}.ln_1", x))
        query, *seen = jnp.split(
            heads.reshape(*tokens.shape, 3 * config.n_head, -1), 3, 2
        )
        if memory:
            seen = [
                jnp.concatenate(pair, 1) for pair in zip(memory[k], seen, strict=True)
            ]
        remembered.append((seen[0], seen[1]))
        attended = jax.nn.dot_product_attention(query, *seen, mask=visible[None, None])
        x += dense(f"h.{k}.attn.c_proj", attended.reshape(x.shape))
        hidden = jax.nn.gelu(dense(f"h.{k}.mlp.c_fc", norm(f"h.{k}.ln_2", x)))
        x += dense(f"h.{k}.mlp.c_proj", hidden)
    return norm("ln_f", x), remembered


def logits(params: Params, states: jax.Array) -> jax.Array:
    return states @ params["wte.weight"].T


def continued(
    params: Params, config: Config, tokens: jax.Array, length: int
) -> jax.Array:
    """The next `length` tokens, each the likeliest."""
    memory, written = None, []
    for _ in range(length):
        last, memory = states(params, config, tokens, memory)
        tokens = logits(params, last[:, -1]).argmax(axis=1)[:, None]
        written.append(tokens)
    return jnp.concatenate(written, axis=1)
