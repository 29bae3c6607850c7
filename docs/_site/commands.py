"""End the page on the command line with each command's `--help`."""

import argparse
from functools import partial

from mkdocs.structure.pages import Page

from torch_epd.cli._arguments import parser

COLUMNS = 80  # Not the terminal's, on which the site must not depend.


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri != "command-line.md":
        return markdown
    commands = next(x for x in parser()._actions if isinstance(x, argparse._SubParsersAction))
    for command in commands.choices.values():
        command.formatter_class = partial(argparse.HelpFormatter, width=COLUMNS)
        command.color = False
        markdown += f"\n## {command.prog}\n\n```text\n{command.format_help()}```\n"
    return markdown
