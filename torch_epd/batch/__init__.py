"""The types that layers compute on: diagrams padded to one length, or packed end to end."""

from ._diagram_batch import (
    DiagramBatch,
    as_mask,
    assemble,
    check,
    check_on_host,
    checked_batch,
    map_tensors,
    of_degree,
    origin_of,
)
from ._dropped import (
    InfiniteBars,
    arrays_of,
    check_dropped_bars,
    differ_only_at_infinity,
    only_infinite_bars,
    warn_of_dropped_bars,
)
from ._faults import fault_error, find_fault
from ._hard_gradient import warn_of_hard_gradient
from ._packed import Packed
from ._replicas import refuse_unsplit
from ._stand_ins import (
    largest_floats_as_infinite,
    plain_values,
    warn_of_stand_ins,
    with_infinity,
)
from ._support import (
    Support,
    faulty_diagrams,
    flat_arrays,
    is_live,
    output_dtype,
    show_faults,
    sound_mask,
    support,
    weighed_by_length,
    without_faults,
)
from ._values import as_floats, as_tensor, unify
from .in_triton import dtypes_of, kernel_arguments, trial_like

__all__ = [
    "DiagramBatch",
    "InfiniteBars",
    "Packed",
    "Support",
    "arrays_of",
    "as_floats",
    "as_mask",
    "as_tensor",
    "assemble",
    "check",
    "check_dropped_bars",
    "check_on_host",
    "checked_batch",
    "differ_only_at_infinity",
    "dtypes_of",
    "fault_error",
    "faulty_diagrams",
    "find_fault",
    "flat_arrays",
    "is_live",
    "kernel_arguments",
    "largest_floats_as_infinite",
    "map_tensors",
    "of_degree",
    "only_infinite_bars",
    "origin_of",
    "output_dtype",
    "plain_values",
    "refuse_unsplit",
    "show_faults",
    "sound_mask",
    "support",
    "trial_like",
    "unify",
    "warn_of_dropped_bars",
    "warn_of_hard_gradient",
    "warn_of_stand_ins",
    "weighed_by_length",
    "with_infinity",
    "without_faults",
]
