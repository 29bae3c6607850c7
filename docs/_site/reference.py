"""The API reference: a page of docstrings for each row of api.md's table, and links to them."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

INDEX = "api.md"
ROW = re.compile(r"^\| ([^|]+) \| (`[^|]+`) \| ([^|]+) \|$", re.MULTILINE)
# The first branch steps over the elements in which a link would be out of place.
CODE = re.compile(r"<(a|autoref|b|h\d|pre)\b.*?</\1>|<code>([\w.]+)</code>", re.DOTALL)


def on_config(config: MkDocsConfig) -> None:
    pages = [_uri(subject) for subject in _subjects(config)]
    for entry in config.nav:
        section = entry.get("Reference", []) if isinstance(entry, dict) else []
        if INDEX in section:
            after = section.index(INDEX) + 1
            section[after:after] = pages


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for subject, (names, guides) in _subjects(config).items():
        entries = "\n".join(_entry(name) for name in names)
        text = f"# {subject}\n\nIn the manual: {guides}.\n\n{entries}"
        files.append(File.generated(config, _uri(subject), content=text))
    return files


def on_page_content(html: str, config: MkDocsConfig, **_: object) -> str:
    """Link every public name that is set as code."""
    public = {name for names, _ in _subjects(config).values() for name in names}

    def linked(code: re.Match[str]) -> str:
        name = (code[2] or "").removeprefix("torch_epd.")
        if name not in public:
            return code[0]
        return f'<autoref identifier="torch_epd.{name}">{code[0]}</autoref>'

    return CODE.sub(linked, html)


def _subjects(config: MkDocsConfig) -> dict[str, tuple[list[str], str]]:
    """Each subject's names, and its links to the rest of the manual."""
    index = Path(config.docs_dir, INDEX).read_text(encoding="utf-8")
    return {
        subject: (re.findall(r"`([\w.]+)`", names), guides)
        for subject, names, guides in ROW.findall(index)
    }


def _uri(subject: str) -> str:
    return f"api-{subject.lower().replace(' ', '-')}.md"


def _entry(name: str) -> str:
    return f"::: torch_epd.{name}\n    options:\n      heading: {name}\n      toc_label: {name}\n"
