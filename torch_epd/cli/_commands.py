"""What each command does."""

import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain, islice, repeat, zip_longest
from typing import Any

import numpy as np
import torch

from .. import plot
from .._core import to_numpy, track, widest_dtype
from ..estimation import EPDHistogram
from ..forms import Table, as_batch, pad
from ..io import DELIMITERS, Spool, read_tables, replacing, write_diagram
from ..quantization import EPDQuantizer
from ..transport import OTLoss


def quantize(options: Namespace) -> None:
    device = _prepare(options)
    quantizer = EPDQuantizer(
        options.k,
        options.p,
        init=options.init,
        seed=options.seed,
        device=device,
        dtype=widest_dtype(device),
    )
    with closing(Spool(_read(options.files, options))) as spool:
        quantizer.fit(spool, batch_size=options.batch_size, refine=options.refine)
        distortion, measure = float(quantizer.distortion(spool)), quantizer.measure()
        # Comments and a header make this a diagram file too.
        print(f"# {spool.diagrams} diagrams, {spool.points} points, p = {options.p:g}")
        print(f"{'birth':>16} {'death':>16} {'mass':>16}")
        for row in torch.cat(
            [measure.unbind()[0], quantizer.masses[measure.mask[0], None]], 1
        ).tolist():
            print(*(f"{value:16.10g}" for value in row))
        if spare := options.k - int(measure.mask.sum()):
            print(f"# {spare} centroids are spare: there are too few distinct points")
        print(f"# distortion {distortion:.10g}")
        if options.output:
            write_diagram(options.output, measure)
        _save_plot(options, lambda ax: plot.codebook(quantizer, spool, ax=ax))


def distance(options: Namespace) -> None:
    device = _prepare(options)
    loss = OTLoss(
        options.p,
        internal_p=options.internal_p,
        blur=options.blur,
        essential=options.essential,
        reduction="none",
    )
    pairs = track(_pairs(_read(options.a, options), _read(options.b, options)), "distances")
    while block := list(islice(pairs, 16)):
        a, b = (pad(side).to(device, widest_dtype(device)) for side in zip(*block, strict=True))
        if options.plot:
            _save_plot(
                options,
                lambda ax, a=a, b=b: plot.matching(a, b, loss.p, internal_p=loss.internal_p, ax=ax),
            )
        print(*loss(a, b).tolist(), sep="\n")


def histogram(options: Namespace) -> None:
    layer = EPDHistogram(
        options.bins,
        options.range and (options.range[:2], options.range[2:]),
        kernel=options.kernel,
        bandwidth=options.bandwidth,
        persistence_power=options.persistence_power,
        axes=options.axes,
        reduction="sum",
        device=_prepare(options),
    )
    with closing(Spool(_read(options.files, options))) as spool:
        if options.range is None:
            layer.fit(spool)
        for chunk in track(spool, "binning"):
            layer.update(chunk.pooled())
    masses = to_numpy(layer.compute()) / max(spool.diagrams, 1)
    births, others = to_numpy(layer.birth_edges), to_numpy(layer.death_edges)
    print(f"# {spool.diagrams} diagrams, mean mass in range {masses.sum():.10g}")
    print(f"# {layer.bins[0]} rows: birth from {births[0]:.10g} to {births[-1]:.10g}")
    second = options.axes.removeprefix("birth-")
    print(f"# {layer.bins[1]} columns: {second} from {others[0]:.10g} to {others[-1]:.10g}")
    if options.output is None:
        np.savetxt(sys.stdout, masses, fmt="%.10g")
    else:
        suffix = os.path.splitext(options.output)[1].lower()
        with replacing(options.output) as file:
            if suffix == ".npz":
                np.savez(file, histogram=masses, birth_edges=births, death_edges=others)
            elif suffix == ".npy":
                np.save(file, masses)
            else:
                np.savetxt(file, masses, fmt="%.17g", delimiter=DELIMITERS.get(suffix, " "))
    _save_plot(options, lambda ax: plot.histogram(layer, masses, log=True, ax=ax))


def _outputs(options: Namespace) -> list[str]:
    return [path for path in (getattr(options, "output", None), options.plot) if path]


def _prepare(options: Namespace) -> torch.device:
    """Find out now, not after the work, that an output or the device will not do."""
    for path in _outputs(options):
        if os.path.isdir(path) or not os.path.isdir(
            os.path.dirname(os.path.expanduser(path)) or "."
        ):
            raise ValueError(f"cannot write {path}: it is a folder, or its folder does not exist")
    if len(set(map(os.path.abspath, _outputs(options)))) < len(_outputs(options)):
        raise ValueError(f"--output and --plot both name {options.plot}")
    if options.plot:
        from matplotlib.backend_bases import FigureCanvasBase

        if _picture_format(options) not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(
                f"cannot write {options.plot}: use a suffix such as .png, .svg or .pdf"
            )
    try:
        torch.ones(1, device=options.device).item()
    except Exception as error:  # Each backend that is missing has its own kind.
        cause = str(error).partition("\n")[0]
        raise ValueError(f"the device {options.device!r} is not available: {cause:.100}") from None
    return torch.device(options.device)


def _read(paths: str | list[str], options: Namespace) -> Iterator[Table]:
    existing = [path for path in _outputs(options) if os.path.isfile(path)]
    for table in read_tables(
        paths, options.dim, options.columns, options.infinity, progress=True, outputs=existing
    ):
        if options.max_death is not None:
            capped = as_batch(
                table.points, infinity=math.inf, max_death=options.max_death, dtype=torch.float64
            )
            table = table._replace(points=capped.points[0])
        yield table


def _pairs(a: Iterator[Table], b: Iterator[Table]) -> Iterator[tuple[Table, Table]]:
    """As `ot_distance` broadcasts, without holding either side."""
    a_head, b_head = list(islice(a, 2)), list(islice(b, 2))
    if len(a_head) == 1:
        yield from zip(repeat(a_head[0]), chain(b_head, b))
    elif len(b_head) == 1:
        yield from zip(chain(a_head, a), repeat(b_head[0]))
    else:
        for count, (first, second) in enumerate(zip_longest(chain(a_head, a), chain(b_head, b))):
            if first is None or second is None:
                raise ValueError(
                    f"{'A' if first is None else 'B'} ends after {count} diagrams; A and B must "
                    "hold equally many, or one of them a single diagram"
                )
            yield first, second


def _picture_format(options: Namespace) -> str:
    return os.path.splitext(options.plot)[1][1:].lower() or "png"


def _save_plot(options: Namespace, draw: Callable[..., Any]) -> None:
    if not options.plot:
        return
    from matplotlib.figure import Figure

    figure = Figure((6, 6), layout="constrained")
    draw(figure.subplots())
    with replacing(options.plot) as file:
        figure.savefig(file, format=_picture_format(options), dpi=130)
