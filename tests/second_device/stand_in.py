"""A second torch device for machines that have only a CPU. Importing this module creates it.

A tensor on it wraps a CPU tensor, so its results can be compared with the CPU's. Like a GPU, it
refuses to compute with a CPU tensor or a CPU generator, and has no `numpy()`. It says nothing of a
real GPU's rounding, speed or missing kernels.

It takes torch's one spare backend, so it needs a process of its own; test_second_device.py starts
that.
"""

from functools import partial

import torch
from torch.utils import _pytree as pytree
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin:0")
aten = torch.ops.aten


class OnStandIn(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        wrapper = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        assert values.device.type == "cpu"
        wrapper.on_cpu = values
        torch._C._set_conj(wrapper, values.is_conj())
        torch._C._set_neg(wrapper, values.is_neg())
        return wrapper

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return compute(operation, *args, **kwargs or {})

    def tolist(self):
        return self.on_cpu.tolist()

    def __repr__(self):
        return f"{self.on_cpu} on {DEVICE}"


def refuse_mixed_devices(operation, args, kwargs):
    """Apply CUDA's rule: only copies, indices and scalars that are read may be on the CPU."""
    name = operation.overloadpacket.__name__
    if name == "copy_":
        return
    if name.strip("_") in ("index", "index_put", "index_put_impl") and is_here(args[0]):
        args = args[:1] + args[2:]
    for position, value in enumerate(pytree.tree_leaves((args, kwargs))):
        is_written = position == 0 and operation._schema.is_mutable
        is_misplaced = torch.is_tensor(value) and not is_here(value) and (value.ndim or is_written)
        if is_misplaced or isinstance(value, torch.Generator):
            raise RuntimeError(f"{operation} mixes {DEVICE} with a {type(value).__name__} on cpu")


def is_here(value):
    return isinstance(value, OnStandIn)


def compute(operation, *args, **kwargs):
    if operation.overloadpacket is aten.to:
        # In inference mode this arrives whole, and not as the copy that it stands for.
        return operation.decompose(*args, **kwargs)
    refuse_mixed_devices(operation, args, kwargs)
    plain_args, plain_kwargs = pytree.tree_map_only(OnStandIn, lambda x: x.on_cpu, (args, kwargs))
    target = args[0].device if operation is aten.copy_.default else kwargs.get("device") or DEVICE
    if "device" in kwargs:
        plain_kwargs["device"] = torch.device("cpu")
    results = operation(*plain_args, **plain_kwargs)
    if target.type == "cpu":
        return results
    written = filter(is_here, pytree.tree_leaves((args, kwargs)) * operation._schema.is_mutable)
    wrappers = {id(wrapper.on_cpu): wrapper for wrapper in written}
    # A view is an inference tensor only if its base is.
    mode = args[0].is_inference() if operation.is_view else torch.is_inference_mode_enabled()

    def wrapped(values):
        wrapper = wrappers.get(id(values))
        if wrapper is None:
            with torch.inference_mode(mode):
                return OnStandIn(values)
        if wrapper.shape != values.shape or wrapper.stride() != values.stride():
            with torch._C._DisableTorchDispatch():
                wrapper.data = OnStandIn(values)
        return wrapper

    return pytree.tree_map_only(torch.Tensor, wrapped, results)


# These have no argument on the device, so torch looks for kernels of the backend itself.
KERNELS = torch.library.Library("aten", "IMPL")
for name in (
    *("empty.memory_format", "empty_strided.default", "copy_.default", "linspace.default"),
    *("eye.default", "eye.m", "arange.default", "arange.start", "arange.start_step"),
):
    packet, overload = name.split(".")
    factory = getattr(getattr(aten, packet), overload)
    KERNELS.impl(factory, partial(compute, factory), "PrivateUse1")
