"""Fit docstrings that are written for `help()` to the site."""

import re

import griffe

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class FencedExamples(griffe.Extension):
    """Markdown would read a bare `>>>` as three nested quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(_fenced, obj.docstring.value)


class PlainSignatures(griffe.Extension):
    """Show defaults as values, and leave types to the prose: most are `Any` or a private alias."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if str(func.returns) == "Any":
            func.returns = None
        for parameter in func.parameters:
            parameter.annotation = None
            if isinstance(parameter.default, griffe.ExprName) and _has_example(func):
                parameter.default = repr(griffe.dynamic_import(parameter.default.canonical_path))


def _has_example(function: griffe.Function) -> bool:
    """As all that is public has. Looking up a default imports its module, which may be slow."""
    docstrings = function.docstring, function.parent.docstring
    return any(docstring and ">>> " in docstring.value for docstring in docstrings)


def _fenced(example: re.Match[str]) -> str:
    return f"```pycon\n{example[0].replace('<BLANKLINE>', '')}\n```"
