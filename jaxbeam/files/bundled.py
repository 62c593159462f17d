"""The example files that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def examples() -> dict[str, Path]:
    """The files by name. A wheel has them inside the package, and a checkout beside it."""
    folder = next(folder for folder in (_PACKAGE / "examples", _PACKAGE.parent / "examples") if folder.is_dir())
    return {file.stem: file for file in sorted(folder.iterdir()) if file.suffix in (".toml", ".json", ".csv")}
