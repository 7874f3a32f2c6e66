"""The example problems that ship with the package."""

import tomllib
from pathlib import Path

from conicvar._support.inputs import as_choice


def examples() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    # A wheel carries the files inside the package; a checkout has them beside it.
    folder = (
        package / "_gallery" if (package / "_gallery").is_dir() else package.parent / "problems"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def example_text(name: str) -> str:
    found = examples()
    return found[as_choice(name.removesuffix(".toml"), "example", found)].read_text("utf-8")


def example_title(name: str) -> str:
    return str(tomllib.loads(example_text(name))["title"])
