"""Exact OT_p on tensors. The plans come from `solver`, and torch gives their gradients."""

from ._distances import TransportPlan, ot_distance, ot_plan, pairwise_ot
from ._gradients import exact_distance

__all__ = ["TransportPlan", "exact_distance", "ot_distance", "ot_plan", "pairwise_ot"]
