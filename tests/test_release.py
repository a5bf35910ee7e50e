"""The two promises: a program written against release 9a55148 keeps working, and its checkpoints open whole."""

import ast
import importlib
import json
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
from release import program
from release.inventory import parameters

import fastigapw
from fastigapw.calculator import IGAPW

RECORDED = json.loads((program.HERE / "values.json").read_text())
INVENTORY = RECORDED["inventory"]
NODES = list(ast.walk(ast.parse(Path(program.__file__).read_text())))
CALLS = [node for node in NODES if isinstance(node, ast.Call)]


def differences(found, released, where=""):
    """Where `found` breaks what was released. Tables may have gained keys."""
    if isinstance(released, dict) and "within" in released and isinstance(found, dict):
        mine, theirs = np.array(found["near"]), np.array(released["near"])
        if mine.shape != theirs.shape:
            yield f"{where}: has the shape {mine.shape}, not {theirs.shape}"
        elif not (miss := np.abs(mine - theirs).max(initial=0)) <= released["within"]:
            yield f"{where}: moved by {miss:.2g}, more than {released['within']:.2g}"
    elif isinstance(released, dict) and isinstance(found, dict):
        for key, entry in released.items():
            yield from differences(found[key], entry, f"{where}/{key}") if key in found else [f"{where}/{key}: is gone"]
    elif isinstance(released, list) and isinstance(found, list) and len(found) == len(released):
        for index, (mine, theirs) in enumerate(zip(found, released, strict=True)):
            yield from differences(mine, theirs, f"{where}/{index}")
    elif type(found) is not type(released) or found != released:
        yield f"{where}: is {found!r}, not {released!r}"


@pytest.mark.parametrize("name", RECORDED["steps"])
def test_the_released_program_gives_the_released_values(name):
    if name in program.EXTRAS:
        pytest.importorskip(program.EXTRAS[name])
    assert list(differences(program.perform(name), RECORDED["steps"][name])) == []


@pytest.mark.parametrize(
    ("found", "count"),
    [
        ({"x": program.near([1.05], 0.1), "y": [True], "new": 1}, 0),
        ({"x": program.near([1.2], 9.0), "y": [True]}, 1),
        ({"x": program.near([np.nan], 0.1), "y": [1]}, 2),
        ({"x": program.near([[1.0]], 0.1), "y": [True, True]}, 2),
        ({"x": None}, 2),
    ],
)
def test_the_comparison_allows_new_keys_and_nothing_else(found, count):
    assert len(list(differences(found, {"x": program.near([1.0], 0.1), "y": [True]}))) == count


def test_every_step_has_released_values():
    assert list(program.STEPS) == list(RECORDED["steps"])


@pytest.mark.parametrize("name", [*program.SAVED, program.UNFINISHED])
def test_the_checkpoints_are_of_format_1_and_give_the_result_that_they_hold(name):
    with h5py.File(program.checkpoint(name), "r", locking=False) as file:
        assert (file.attrs["format_version"], file.attrs["package_version"]) == (1, b"0.1.0")
        stored = json.loads(file["result"][0])
    assert list(differences(fastigapw.load(program.checkpoint(name)).to_dict(), stored)) == []


def lookup(path):
    home, _, name = path.rpartition(".")
    return getattr(importlib.import_module(home), name)


def test_released_names_are_still_exported():
    for path in INVENTORY["names"]:
        home, _, name = path.rpartition(".")
        assert name in importlib.import_module(home).__all__ and lookup(path) is not None


def test_arguments_keep_their_names_places_and_defaults():
    classes = {"Result": fastigapw.Result, "IGAPW": IGAPW}  # the others have no public name, so only steps call them
    pairs = [(lookup(path), released) for path, released in INVENTORY["functions"].items()]
    for path, released in INVENTORY["methods"].items():
        kind, name = path.split(".")
        pairs += [(getattr(classes[kind], name), released)] if kind in classes else []
    for function, released in pairs:
        today = parameters(function)
        positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert [each[:2] for each in today[: len(positional)]] == [each[:2] for each in positional], function
        defaults, old = ({name: x for name, kind, x in each if "VAR" not in kind} for each in (today, released))
        assert all(name in defaults and x in ([], defaults[name]) for name, x in old.items()), function
        assert all(defaults[name] for name in defaults.keys() - old.keys()), function


@pytest.mark.parametrize("name", INVENTORY["flags"], ids=lambda name: name or "fastigapw")
def test_released_flags_are_still_offered_and_the_program_uses_each(name):
    released = set(INVENTORY["flags"][name])
    assert released <= set(re.findall(r"--?[a-z][-a-z]*", program.command(f"{name} --help")))
    lines = [call.args[0] for call in CALLS if called(call) == "command"]
    lines = [shlex.split(line.value) for line in lines if isinstance(line, ast.Constant)]
    used = {word for words in lines if not name or words[0] == name for word in words}
    assert used and released - {"-h", "--help"} <= used


def called(call):
    return getattr(call.func, "attr", None) or getattr(call.func, "id", None)


def keywords_given_to(name):
    return {keyword.arg for call in CALLS if called(call) == name for keyword in call.keywords}


def test_the_program_uses_every_released_name_and_argument():
    attributes = {node.attr for node in NODES if isinstance(node, ast.Attribute)}
    names = attributes | {node.id for node in NODES if isinstance(node, ast.Name)}
    assert {path.rpartition(".")[2] for path in INVENTORY["names"]} <= names
    assert {name for each in INVENTORY["attributes"].values() for name in each} <= attributes
    for path, released in (INVENTORY["functions"] | INVENTORY["methods"]).items():
        wanted = {name for name, kind, _ in released if "VAR" not in kind}
        assert wanted <= keywords_given_to(path.rpartition(".")[2]), path
    assert set(INVENTORY["calculator_keywords"]) <= keywords_given_to("IGAPW") | keywords_given_to("set")


def test_the_program_runs_every_released_input_key_and_named_value():
    used = {}
    for source in (*program.FIXED.values(), *program.FROM_TOLERANCE.values()):
        for name, content in source.items():
            for table in (content or []) if name == "atoms" else [content]:
                for key, value in table.items():
                    used.setdefault(f"{name}.{key}", []).append(value)
    assert used.keys() == INVENTORY["input_keys"].keys()
    assert [(key, x) for key, values in INVENTORY["input_keys"].items() for x in values if x not in used[key]] == []


def test_the_program_reads_every_released_result_key():
    assert set(INVENTORY["result_keys"]) <= RECORDED["steps"]["fixed_basis-metal"].keys()


def test_the_program_imports_only_public_names():
    paths = [alias.name for node in NODES if isinstance(node, ast.Import) for alias in node.names]
    paths += [f"{node.module}.{x.name}" for node in NODES if isinstance(node, ast.ImportFrom) for x in node.names]
    public = {*INVENTORY["names"], *(path.rpartition(".")[0] for path in INVENTORY["names"])}
    assert {path for path in paths if path.startswith("fastigapw")} <= public
    assert [node.attr for node in NODES if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)] == []
