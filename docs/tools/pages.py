"""MkDocs hooks: the README, the changelog and each linked source file become pages too.

So one set of relative links serves both the site and the repository.
"""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
BORROWED = {"index.md": ROOT / "README.md", "changelog.md": ROOT / "CHANGELOG.md"}
LINK = re.compile(r"(?<=\]\()(?!#|\w+:)[^)#]+")


def page_of(path: Path) -> str:
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    borrowed = (name for name, source in BORROWED.items() if source == path)
    return next(borrowed, f"source/{path.name.replace('.', '-')}.md")


def target(link: str, page: Path) -> Path:
    return Path(os.path.normpath(page.parent / link))


def on_files(files, config):
    pages = [*BORROWED.values(), *DOCS.glob("*.md")]
    linked = {target(link, p) for p in pages for link in LINK.findall(p.read_text())}
    for name, source in BORROWED.items():
        files.append(File.generated(config, name, content=source.read_text()))
    for path in sorted(linked):
        if (name := page_of(path)).startswith("source/"):
            title, language = path.relative_to(ROOT), path.suffix[1:]
            content = f"# {title}\n\n````{language}\n{path.read_text()}````\n"
            files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    name = page.file.src_uri
    if name.startswith("source/"):
        return markdown
    source = BORROWED.get(name, DOCS / name)
    return LINK.sub(lambda link: page_of(target(link[0], source)), markdown)
