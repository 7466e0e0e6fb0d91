"""A device that passes for CUDA and, unlike PyTorch's fake tensors, holds values."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

TAKE_HOST_INDICES = {"copy_", "index", "index_put", "index_put_", "_index_put_impl_"}
NOT_DETERMINISTIC = {"aten.median.dim", "aten.nanmedian.dim", "aten.kthvalue.default"}
# Within a dispatch mode, PyTorch ignores the flags by which it puts these off.
aten = torch.ops.aten
EAGER = {aten._conj.default: aten.conj_physical.default, aten._neg_view.default: aten.neg.default}
EAGER[aten.cudnn_grid_sampler.default] = lambda *both: aten.grid_sampler_2d(*both, 0, 0, True)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        outline = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device="cuda:0", **outline
        )
        made.held = values
        return made

    def tolist(self):
        return self.held.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        return self.held.detach().numpy().copy()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatched(operation, args, dict(kwargs or {}))


def dispatched(operation, args, kwargs):
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    places = {isinstance(x, Remote) for x in tensors if x.ndim or isinstance(x, Remote)}
    if len(places) > 1 and operation.overloadpacket.__name__ not in TAKE_HOST_INDICES:
        raise RuntimeError(f"{operation} found tensors on two devices")
    stays = True in places
    if stays and str(operation) in NOT_DETERMINISTIC:
        raise RuntimeError(f"{operation} raises on CUDA in deterministic mode")
    if (device := kwargs.get("device")) is not None:
        stays, kwargs["device"] = device.type == "cuda", torch.device("cpu")
    bare, options = tree_map_only(Remote, lambda x: x.held, (args, kwargs))
    found = EAGER.get(operation, operation)(*bare, **options)
    if operation._schema.is_mutable and bare and found is bare[0]:
        return args[0]
    return tree_map_only(torch.Tensor, Remote, found) if stays else found


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatched(operation, args, dict(kwargs or {}))


@contextmanager
def cuda():
    """The real one if there is one. The stand-in has no backward pass."""
    if torch.cuda.is_available():
        yield
        return
    if not hasattr(torch._C, "_ensureCUDADeviceGuardSet"):
        pytest.skip("this PyTorch needs a driver")
    torch._C._ensureCUDADeviceGuardSet()
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(torch.cuda, "_lazy_init"))
        stack.enter_context(
            mock.patch.object(torch.__future__, "_overwrite_module_params_on_conversion", True)
        )
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)
        stack.enter_context(Factories())
        yield
