"""Every private name of torch or numba that we use, with the reason why no public one serves.

A new release of either may break these, and `tests/core/test_private_names.py` then says which.

What a subclass of `nn.Module` inherits cannot move here. Our layers read `_parameters` and
`_buffers`, and override `_apply`, `_save_to_state_dict`, `_load_from_state_dict` and
`_replicate_for_data_parallel`, as torch's own layers do.
"""

import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._subclasses import FakeTensor
from torch.utils import _pytree
from torch.utils.data._utils.collate import default_collate_fn_map

Function = TypeVar("Function", bound=Callable[..., Any])


def is_fake(tensor: Tensor) -> bool:
    """A fake tensor has no values, yet by every public attribute it is an ordinary one."""
    return isinstance(tensor, FakeTensor)


def in_function_transform() -> bool:
    """True under `vmap`, `grad` and the rest of `torch.func`, which has no such question."""
    return torch._C._are_functorch_transforms_active()


def is_batch_of_gradients(tensor: Tensor) -> bool:
    """`is_grads_batched` and a vectorised `jacobian` use an older `vmap`, as hidden as that."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def is_exporting() -> bool:
    """In torch 2.8 the public function is also true under `torch.compile`."""
    return getattr(torch.compiler, "_is_exporting_flag", True) and torch.compiler.is_exporting()


def compiler_is_loaded() -> bool:
    """Nothing is compiled before this is true. `torch.compiler.disable` would load it, slowly."""
    return "torch._dynamo" in sys.modules


def assume_constant_result(function: Function) -> Function:
    """As its namesake in `torch.compiler`, which would load the compiler with every import."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def is_replica(module: torch.nn.Module) -> bool:
    """Whether `nn.DataParallel` made this copy. It leaves no other mark."""
    return getattr(module, "_is_replica", False)


def edit_count(tensor: Tensor) -> int:
    """How often it was changed in place. No public name tells, short of reading the device."""
    return 0 if tensor.is_inference() else tensor._version


def register_container(
    kind: type,
    name: str,
    fields: Callable[[Any], dict[str, Tensor]],
    assemble: Callable[..., Any],
) -> None:
    """Let export, `vmap` and FSDP see the tensors in a `kind`, and build one by `assemble(*them)`.

    The public `torch.export.register_dataclass` would call the constructor, which checks values.
    """

    def with_keys(container: Any) -> tuple[list[tuple[Any, Tensor]], None]:
        return [(_pytree.GetAttrKey(key), leaf) for key, leaf in fields(container).items()], None

    _pytree.register_pytree_node(
        kind,
        lambda container: (list(fields(container).values()), None),
        lambda leaves, _: assemble(*leaves),
        serialized_type_name=name,
        flatten_with_keys_fn=with_keys,
    )


def map_leaves(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Apply to the tensors in any container that torch knows, such as a model's output class."""
    return _pytree.tree_map_only(Tensor, function, tree)


def register_collate(kind: type, collate: Callable[[Any], Any]) -> None:
    """Spare a `DataLoader` its `collate_fn`. Torch documents this table, but in a private file."""
    default_collate_fn_map[kind] = lambda samples, **_: collate(samples)


# numba counts references, atomically, to each array that a call passes. Only this option stops it.
COUNTS_REFERENCES = "_nrt"


@cache
def library_for_linking() -> type:
    """Holds a function that only compiled code calls.

    numba optimises each function and makes its machine code, then does both again within each
    caller. This leaves them to the outermost one.
    """
    from numba.core.codegen import JITCodeLibrary

    class ForLinking(JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            return 0

        @property
        def codegen(self) -> Any:
            return _Unloaded(self._codegen)

    return ForLinking


class _Unloaded:
    """numba's code generator, for code that has no address to write an environment to."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


_operator_signatures: dict[Any, Any] = {}


@contextmanager
def remembering_operators() -> Iterator[None]:
    """numba tries every overload it knows at each `+` and `[]`, and does so three times over.

    Enter this only while compiling. numba's lock then keeps anyone else's code from seeing it.
    """
    from numba.core.types import BaseFunction

    functions: Any = BaseFunction
    original = functions.get_call_type

    def get_call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        key = function.typing_key, tuple(arguments)
        if keywords or getattr(function.typing_key, "__module__", None) != "_operator":
            return original(function, context, arguments, keywords)
        if key in _operator_signatures:
            return _operator_signatures[key]
        signature = original(function, context, arguments, keywords)
        # One that is written in Python is compiled anew for each set of options.
        if signature is not None and function.get_impl_key(signature) is function.typing_key:
            _operator_signatures[key] = signature
        return signature

    functions.get_call_type = get_call_type
    try:
        yield
    finally:
        functions.get_call_type = original


def wrap_compiler(dispatcher: Any, wrap: Callable[[Any], Any]) -> None:
    """Decorate the compiling of one numba function. The public listeners hear everyone's."""
    dispatcher._compiler.compile = wrap(dispatcher._compiler.compile)


def set_cache(dispatcher: Any, ours: Any) -> None:
    """Give one numba function a cache of ours. The public settings would change everyone's."""
    dispatcher._cache = ours


def disk_caches(function: Callable[..., Any]) -> list[Any]:
    """numba's cache of a function in each of its folders, best first, be it writable or not."""
    caches = []
    for kind in _kinds_of_cache():
        with suppress(RuntimeError):  # This kind has no folder, as if NUMBA_CACHE_DIR is not set.
            caches.append(kind(function))
    return caches


@cache
def _kinds_of_cache() -> list[type]:
    from numba.core.caching import CompileResultCacheImpl, FunctionCache

    def kind_for(locator: Any) -> type:
        class Locator(locator):
            def ensure_cache_path(self) -> None:
                """numba would refuse a folder that it cannot write to."""

            def get_source_stamp(self) -> Any:
                """Older numbas use the file's time, which the layers of an image round."""
                source = Path(self._py_file)
                if source.is_file():
                    return zlib.crc32(source.read_bytes())
                return super().get_source_stamp()

        class Implementation(CompileResultCacheImpl):
            _locator_classes = (Locator,)

        class Cache(FunctionCache):
            _impl_class = Implementation

        return Cache

    return [kind_for(locator) for locator in CompileResultCacheImpl._locator_classes]
