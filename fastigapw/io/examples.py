"""The inputs that ship with the package. The first line of each is a comment that says what it is."""

from importlib import resources

from fastigapw.io.problems import nearest, refusal, shown


def example_names() -> list[str]:
    files = resources.files("fastigapw").joinpath("examples").iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def example_text(name: str) -> str:
    names, wanted = example_names(), name.lower().removesuffix(".toml")
    if wanted not in names:
        hint = f" (did you mean {guess}?)" if (guess := nearest(wanted, names)) else ""
        raise refusal("example", f"{shown(name)} is not offered{hint}; choose from {', '.join(names)}")
    return resources.files("fastigapw").joinpath("examples", f"{wanted}.toml").read_text(encoding="utf-8")
