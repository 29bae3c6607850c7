"""Quantization of persistence measures: Section 4 of Divol and Lacombe."""

from ._codebook import Codebook
from ._each import quantize_each
from ._optimizer import CodebookOptimizer
from ._quantizer import EPDQuantizer
from ._seeding import INITS
from ._summary import Summary

__all__ = ["INITS", "Codebook", "CodebookOptimizer", "EPDQuantizer", "Summary", "quantize_each"]
