"""Applying overrides of the form `basis.cutoff=30` or `atoms[0].charge=2` to an input's unchecked tables."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from fastigapw.io.problems import refusal, shown
from fastigapw.io.values import plain

_PATH = re.compile(r"[\w-]+(\.[\w-]+|\[\d+\])*")
_LONGEST_KEY = 100  # characters


def with_override(raw: Mapping[Any, Any], override: str) -> Mapping[Any, Any]:
    """Return `raw` with one value replaced. The tables on the way to it are copied, so `raw` is unchanged."""
    key, _, text = (part.strip() for part in str(override).partition("="))
    if not text or not _PATH.fullmatch(key):
        raise refusal(f"override {shown(override)}", "must have the form KEY=VALUE, such as basis.cutoff=30")
    if len(key) > _LONGEST_KEY:
        raise refusal(f"override {shown(override)}", "unknown key; none is so long")
    changed: Mapping[Any, Any] = _replace(raw, re.findall(r"[\w-]+", key), _parse(text, key), key)
    return changed


def changes_geometry(override: str) -> bool:
    """Return whether the override sets the lattice, a position, or a table that holds a position."""
    steps = re.findall(r"[\w-]+", str(override).partition("=")[0])
    if steps[0] == "cell":
        return steps[1:] != ["primitive"]
    return steps[0] == "atoms" and steps[2:3] in ([], ["position"], ["fractional"])


def _parse(text: str, key: str) -> Any:
    """Parse a TOML value, or failing that what people type in a shell: `.5`, `True`, or a word without quotes."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
        return value
    except (ValueError, RecursionError):
        if text[0] in "[{\"'":
            raise refusal(key, f"{shown(text)} is not a TOML value; a list looks like [4, 4, 4]") from None
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)


def _replace(node: Any, steps: list[str], value: Any, key: str) -> Any:
    """Return a copy of `node` with `value` at the path `steps`, which are table keys and list indices."""
    if not steps:
        return value
    step, node = steps[0], plain(node)
    if isinstance(node, list):
        if not step.isdecimal():
            raise refusal(key, "needs the number of an entry, counted from 0, as in atoms[0].charge")
        if int(step) >= len(node):
            raise refusal(key, f"there is no entry {step}: the input has {len(node)}, counted from 0")
        index = int(step)
        return [*node[:index], _replace(node[index], steps[1:], value, key), *node[index + 1 :]]
    if node is None and not step.isdecimal():
        node = {}
    if not isinstance(node, Mapping):
        raise refusal(key, f"the input has no {'list' if step.isdecimal() else 'table'} there to change")
    return {**node, step: _replace(node.get(step), steps[1:], value, key)}


def listed(overrides: Iterable[str]) -> list[str]:
    """Return the overrides as a list. A single one may be given as a string."""
    return [overrides] if isinstance(overrides, str) else list(overrides)
