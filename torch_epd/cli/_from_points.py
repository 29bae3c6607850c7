"""The command that makes diagrams from files of points."""

import io
import math
import os
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path

from torch import Tensor

from .._core import each_warning_once, without_warnings
from ..batch import DiagramBatch
from ..io import files_in, read_clouds, write_diagram, write_text
from ..persistence import cech_diagrams, rips_diagrams, subsampled_epd

SUFFIXES = (".csv", ".tsv", ".txt", ".pers", ".npy", ".npz")


def diagrams(options: Namespace) -> None:
    if (options.size is None) != (options.draws is None):
        raise ValueError("--size and --draws go together")
    if options.max_edge_length != math.inf and (options.size or options.filtration != "rips"):
        raise ValueError("--max-edge-length is for the Rips diagram of a whole cloud")
    are_matrices = options.metric == "precomputed"
    if are_matrices and options.filtration != "rips":
        raise ValueError("Čech needs coordinates; --metric precomputed is for --filtration rips")
    inputs = list(files_in(options.files))
    output = Path(options.output).expanduser() if options.output else None
    is_folder = output is not None and (output.is_dir() or output.suffix.lower() not in SUFFIXES)
    taken = {os.path.realpath(path) for path in inputs}
    done = 0
    files = read_clouds(
        inputs or options.files,
        options.columns,
        are_matrices=are_matrices,
        first_line=options.first_line,
    )
    for path, clouds in files:
        if not is_folder and (len(inputs) > 1 or len(clouds) > 1):
            raise ValueError("there are several clouds; name a folder for their diagrams with -o")
        for index, cloud in enumerate(clouds):
            name = Path(path).stem + (f"-{index}" if len(clouds) > 1 else "")
            target = output / f"{name}.csv" if output and is_folder else output
            if target and os.path.realpath(target) in taken:
                raise ValueError(
                    f"{target} is an input, or the diagram of another, and would be overwritten"
                )
            try:
                with each_warning_once(files, prefix=f"{path}: "):
                    diagram = _diagram_of(cloud, options, options.seed + done)
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from None
            if target is None:
                text = io.BytesIO()
                write_text(text, diagram, " ")
                print(text.getvalue().decode(), end="")
            else:
                if is_folder:
                    target.parent.mkdir(parents=True, exist_ok=True)
                write_diagram(target, diagram)
                taken.add(os.path.realpath(target))
            done += 1
    if is_folder:
        print(f"# {done} diagrams in {output}")


def _diagram_of(cloud: Tensor, options: Namespace, seed: int) -> DiagramBatch:
    # A metric that is chosen, unlike the default, settles whether a square array is a matrix.
    metric = {} if options.metric is None else {"metric": options.metric}
    if options.size is not None:
        sampling = {"size": options.size, "draws": options.draws, "filtration": options.filtration}
        return subsampled_epd(cloud, options.dim, seed=seed, **sampling, **metric)
    if options.filtration == "cech":
        with without_warnings() if metric else nullcontext():  # It takes no metric to say so.
            return cech_diagrams(cloud, options.dim)
    return rips_diagrams(cloud, options.dim, max_edge_length=options.max_edge_length, **metric)
