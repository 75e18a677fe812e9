"""Writes `reference.md` from the docstrings: `./run python docs/write_reference.py`."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("reference.md")
MODULES = (
    "barycenter_jax",
    "barycenter_jax.theory",
    "barycenter_jax.problems",
    "barycenter_jax.plots",
    "barycenter_jax.integrations.scipy",
    "barycenter_jax.integrations.optuna",
    "barycenter_jax.integrations.evosax",
)
HEAD = """\
# Reference

The names on this page are public and will be kept. `docs/write_reference.py` writes it from
the docstrings. An argument that several share is described once. `help(name)` has an example.
"""
COMMANDS = """\
## Commands

Each also takes `--seed`, `--help` and `--version`. Bad usage, a place that cannot be written
and a size that cannot fit exit with status 2, before any work.

| Command | What it does |
| --- | --- |
| `barycenter-jax demo [--searches N] [--out FILE]` | Both methods on the paper's three \
functions, and then many fits with their errors |
| `barycenter-jax verify [--samples N] [--json] [--plot DIR]` | The standard theorem checks. \
Exits with 1 if one disagrees |
| `barycenter-jax check [--require gpu] [--small] [--json]` | Tests each feature on a device |
| `barycenter-jax paper [--out DIR]` | The paper's six figures, each from the median of 1001 \
runs |
"""
WIDTH = 88


def markdown(docstring: str) -> str:
    """Leaves out the examples, and makes lists of the sections such as `Args`."""
    text = re.sub(r"(?m)^>>> .*(\n.+)*\n*", "", docstring)

    def section(found: re.Match) -> str:
        body = inspect.cleandoc("\n" + found[2])
        if found[1] != "Returns":
            body = re.sub(r"(?m)^([*\w]+(, \w+)*): ", r"- `\1`: ", body)
        return f"**Returns:** {body}" if found[1] == "Returns" else body

    return re.sub(
        r"(?m)^(Args|Attributes|Returns|Raises):\n((?: .*\n?)+)",
        lambda m: section(m) + "\n",
        text,
    ).strip()


def signature(name: str, function: Any) -> str:
    """Without annotations, which would bury the arguments."""
    bare = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    text = re.sub(
        r"<function (\w+) at \w+>", r"\1", name + str(inspect.Signature(bare))
    )
    return textwrap.fill(f"`{text}`", WIDTH)


def without_repeats(text: str) -> str:
    """Leaves out each item of a list that has stood before, or that only points to one."""
    seen = set()

    def item(found: re.Match) -> str:
        is_known = found[0] in seen or re.fullmatch(r"As for `\w+`\.\n", found[1])
        seen.add(found[0])
        return "" if is_known else found[0]

    return re.sub(r"(?m)^- `\w+`: (.*\n(?:  .*\n)*)", item, text)


def entry(name: str, value: Any, level: int) -> Iterator[str]:
    if isinstance(value, property):
        yield f"- `{name.split('.')[-1]}`: {value.__doc__}"
        return
    yield f"{'#' * level} `{name}`"
    if inspect.isclass(value):
        if "__init__" in vars(value) and "integrations" in value.__module__:
            yield signature(name, value.__init__)
    elif callable(value):
        yield signature(name, value)
    elif isinstance(value, dict):
        yield f"A dict with the keys {', '.join(f'`{key}`' for key in value)}."
        return
    yield markdown(inspect.getdoc(value) or "")
    for member, own in vars(value).items() if inspect.isclass(value) else ():
        is_code = inspect.isfunction(own) or isinstance(own, property)
        if is_code and own.__doc__ and not member.startswith("_"):
            yield from entry(f"{name}.{member}", own, level + 1)


def page() -> str:
    parts = [HEAD.strip()]
    for module in map(importlib.import_module, MODULES):
        parts += [f"## `{module.__name__}`", markdown(inspect.getdoc(module) or "")]
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                parts += entry(name, value, 3)
    return without_repeats("\n\n".join([*parts, COMMANDS]))


if __name__ == "__main__":
    PAGE.write_text(page())
