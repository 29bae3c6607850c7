"""Mark the tables that hold sentences, whose rows the style sheet stacks on a narrow screen.

A table of figures keeps its columns, which are there to be compared, and scrolls instead.
"""

import itertools
import re

TABLE = re.compile(r"<table>.*?</table>", re.DOTALL)
LONGEST_FIGURE = 36  # In letters. The first column names the row, and may be longer.


def on_page_content(html: str, **_: object) -> str:
    return TABLE.sub(_marked, html)


def _marked(match: re.Match[str]) -> str:
    table = match[0].replace(" ± ", "&nbsp;±&nbsp;")
    headings = _texts("th", match[0])
    cells = _texts("td", match[0])
    del cells[:: len(headings)]
    if all(len(cell) <= LONGEST_FIGURE for cell in cells):
        return table
    labels = itertools.cycle(heading.replace('"', "&quot;") for heading in headings)
    table = re.sub(r"<td\b", lambda _: f'<td data-heading="{next(labels)}"', table)
    return table.replace("<table>", "<table data-sentences>")


def _texts(tag: str, table: str) -> list[str]:
    contents = re.findall(rf"<{tag}\b[^>]*>(.*?)</{tag}>", table, re.DOTALL)
    return [re.sub(r"<[^>]+>", "", content) for content in contents]
