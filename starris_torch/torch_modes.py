"""Keeps the library's formulas right under torch's autocast, compiler and `torch.func`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from starris_torch.tensors import inside_func_transform

P = ParamSpec("P")
T = TypeVar("T")
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


def as_written(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function, so that it runs outside autocast and is not compiled.

    Half precision cannot hold the range of a link's gains, and has no complex products. The
    compiler cannot trace the checks and the caches of a rate, which depend on tensors' values.
    """

    @wraps(function)
    def in_full_precision(*args: P.args, **kwargs: P.kwargs) -> T:
        if not (devices := [*filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES)]):
            return function(*args, **kwargs)
        with ExitStack() as stack:
            for device in devices:
                stack.enter_context(torch.autocast(device, enabled=False))
            return function(*args, **kwargs)

    # Unlike torch.compiler.disable, this waits for the first call to import the compiler.
    uncompiled: Callable[P, T] = torch._disable_dynamo(in_full_precision)  # type: ignore[attr-defined]

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        # That import takes a second, and without it nothing can be compiled.
        chosen = uncompiled if "torch._dynamo" in sys.modules else in_full_precision
        return chosen(*args, **kwargs)

    return run


def at_least_single(values: Tensor) -> Tensor:
    """Return a tensor in single precision if it has less, as outputs under autocast have."""
    if values.is_complex():
        return values if values.itemsize >= 8 else values.to(torch.complex64)
    return values.float() if values.is_floating_point() and values.itemsize < 4 else values


def has_values(tensor: Tensor) -> bool:
    """Whether Python code may branch on a tensor's values: not under `vmap`, nor on `meta`."""
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(tensor):
        if functorch.is_batchedtensor(tensor):
            return False
        tensor = functorch.get_unwrapped(tensor)
    return not tensor.is_meta


@contextmanager
def outside_func_transforms() -> Iterator[None]:
    """Leave any `torch.func` transform for a block, whose draws are then the same for all rows."""
    with ExitStack() as stack:
        if inside_func_transform():
            from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack

            stack.enter_context(temporarily_clear_interpreter_stack())
        yield
