"""numba's compiler, without the work that our kernels do not need."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core.compiler import Compiler

from ..private_names import library_for_linking, remembering_operators

# They serve closures, `with`, array expressions and tuples of mixed types. No kernel has those.
IDLE_PASSES = {
    "InlineClosureLikes",
    "InlineInlinables",
    "InlineOverloads",
    "LiteralPropagationSubPipelinePass",
    "LiteralUnroll",
    "NopythonRewrites",
    "RewriteSemanticConstants",
    "WithLifting",
}


class KernelCompiler(Compiler):
    def define_pipelines(self) -> list[Any]:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [x for x in pipeline.passes if x[0].__name__ not in IDLE_PASSES]
        return pipelines

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        with _without_collecting(), remembering_operators():
            return super().compile_extra(function)


class InnerCompiler(KernelCompiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = library_for_linking()(codegen, function.__qualname__)
        return super().compile_extra(function)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """The compiler's many objects would set off collections, which each walk all of torch's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
