"""Fit docstrings that are written for `help()` to the site."""

import re

import griffe

DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


class AsMarkdown(griffe.Extension):
    """A bare `>>>` would be three nested quotations, and a result a list of one nameless item."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            text = DOCTEST.sub(_fenced, obj.docstring.value)
            obj.docstring.value = text.replace("\nReturns:\n    ", "\n**Returns:** ")


class PlainSignatures(griffe.Extension):
    """Show defaults as values, and leave types to the prose: most are `Any` or a private alias."""

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        if str(func.returns) == "Any":
            func.returns = None
        for parameter in func.parameters:
            parameter.annotation = None
            if isinstance(parameter.default, griffe.ExprName) and _has_example(func):
                parameter.default = repr(griffe.dynamic_import(parameter.default.canonical_path))

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        if not attr.docstring:
            attr.annotation = None


def _has_example(function: griffe.Function) -> bool:
    """Tells public functions, so that no private one's module is imported for a default."""
    docstrings = function.docstring, function.parent.docstring
    return any(docstring and ">>> " in docstring.value for docstring in docstrings)


def _fenced(example: re.Match[str]) -> str:
    return f"```pycon\n{example[0].replace('<BLANKLINE>', '')}\n```"
