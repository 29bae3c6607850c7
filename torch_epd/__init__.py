"""Expected persistence diagrams in PyTorch."""

from . import datasets
from .batch import DiagramBatch, as_batch, collate
from .estimation import EPDHistogram, empirical_epd, total_persistence
from .persistence import cech_diagrams, cubical_diagrams, rips_diagrams
from .quantization import CodebookOptimizer, EPDQuantizer, quantize_each
from .transport import OTLoss, TransportPlan, ot_distance, ot_plan, pairwise_ot, sinkhorn_divergence

__version__ = "0.1.0"
