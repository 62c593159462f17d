"""Hooks for MkDocs, which add to the site what lies outside this folder: the README, the examples and the API."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import jaxbeam

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: Any) -> Files:
    downloads = [path for name in ("examples", "notebooks") for path in sorted((ROOT / name).glob("*.*"))]
    names = [path.relative_to(ROOT).as_posix() for path in downloads]
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "examples/index.md": "# Examples and notebooks\n\n" + "".join(f"- [{name}](../{name})\n" for name in names),
        "reference.md": "# Signatures\n\n" + "".join(f"::: jaxbeam.{name}\n\n" for name in jaxbeam.__all__),
    }
    for name, path in zip(names, downloads, strict=True):
        files.append(File.generated(config, name, abs_src_path=str(path)))
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """The pages link to the repository's folders, which on the site lie beside them."""
    if "/" in page.file.src_uri:
        return markdown
    return re.sub(r"\]\(examples/?\)", "](examples/index.md)", markdown.replace("](../", "]("))
