"""Set formulas as the site is built, so that a browser needs no script and no web font for them.

TeX between dollars becomes MathML. Prose and docstrings write symbols as plain text, such as
OT_p^p, and those get real subscripts and powers.
"""

import html as entities
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

TEX = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# The first branch steps over the elements that hold no prose, and the second over tags.
MARKUP_OR_PROSE = re.compile(r"<(code|math)\b.*?</\1>|<[^>]*>|([^<]+)", re.DOTALL)
SUBSCRIPT = re.compile(r"(\b(?:OT|Pers|[^\W\d_])|\))_(?:\{([^}]+)\}|(inf|[^\W_])(?![^\W²]))")
POWER = re.compile(r"(?<=\S)\^(?:\(([^)]+)\)|(\w+))")


def on_page_content(html: str, **_: object) -> str:
    return MARKUP_OR_PROSE.sub(_with_scripts, TEX.sub(_as_mathml, html))


def _as_mathml(formula: re.Match[str]) -> str:
    tex = entities.unescape(formula[2]).strip()
    mathml = convert(tex, display="block" if formula[1] == "div" else "inline")
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):  # The converter passes these on as text.
        raise PluginError(f"unknown command {unknown[0]} in the formula {tex}")
    return f'<{formula[1]} class="formula">{mathml}</{formula[1]}>'


def _with_scripts(piece: re.Match[str]) -> str:
    if piece[2] is None:
        return piece[0]
    prose = SUBSCRIPT.sub(_lowered, piece[2])
    return POWER.sub(lambda power: f"<sup>{power[1] or power[2]}</sup>", prose)


def _lowered(symbol: re.Match[str]) -> str:
    index = SUBSCRIPT.sub(_lowered, symbol[2] or symbol[3])
    return f"{symbol[1]}<sub>{index}</sub>"
