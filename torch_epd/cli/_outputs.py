"""The files that a command writes."""

import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ..io import replacing


def outputs_of(options: Namespace) -> list[str]:
    paths = getattr(options, "output", None), options.plot
    return [os.path.expanduser(path) for path in paths if path]


def check_outputs(options: Namespace) -> None:
    """Find out now, not after the work, that an output will not do."""
    outputs = outputs_of(options)
    for path in outputs:
        folder = os.path.dirname(path) or "."
        if os.path.isdir(path) or not os.path.isdir(folder):
            raise ValueError(f"cannot write {path}: it is a folder, or its folder does not exist")
    if len(set(map(os.path.realpath, outputs))) < len(outputs):
        raise ValueError(f"--output and --plot both name {options.plot}")
    if options.plot:
        from matplotlib.backend_bases import FigureCanvasBase

        if _picture_format(options) not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(
                f"cannot write {options.plot}: use a suffix such as .png, .svg or .pdf"
            )


def _picture_format(options: Namespace) -> str:
    return os.path.splitext(options.plot)[1][1:].lower() or "png"


def save_plot(options: Namespace, draw: Callable[..., Any]) -> None:
    if not options.plot:
        return
    from matplotlib.figure import Figure

    figure = Figure((6, 6), layout="constrained")
    draw(figure.subplots())
    with replacing(options.plot) as file:
        figure.savefig(file, format=_picture_format(options), dpi=130)
