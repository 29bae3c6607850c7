"""Quantization of persistence measures: Section 4 of Divol and Lacombe."""

from ._each import quantize_each
from ._optimizer import CodebookOptimizer
from ._quantizer import EPDQuantizer

__all__ = ["CodebookOptimizer", "EPDQuantizer", "quantize_each"]
