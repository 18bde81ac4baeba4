"""An accelerator that is simulated on the CPU, for the tests and for counting operations.

    with Simulation("cuda") as log:
        solver.to(DEVICE)(y.to(DEVICE), psf)

Its tensors hold real values on another torch device, so autograd and code that reads values both run. It
enforces CUDA's rules on mixing devices, and with "mps" refuses float64 too. It says nothing of real kernels
or of speed. Import it before the first backward pass.
"""

import collections
import contextlib
import sys

import torch
from torch.utils import _python_dispatch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend(rename="sim")
torch.sim.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
# Otherwise device="auto" would choose it as the accelerator.
torch.sim.is_available = lambda: False

DEVICE = torch.device("sim", 0)
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_", "_unsafe_index"}
# Operations whose result the host has to wait for.
_READS = {
    "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "_local_scalar_dense", "_unique2", "allclose",
    "bincount", "equal", "is_nonzero", "masked_select", "nonzero", "unique_consecutive", "unique_dim",
}  # fmt: skip
# Operations that launch no kernel.
_FREE = {
    "empty",
    "empty_like",
    "empty_strided",
    "new_empty",
    "new_empty_strided",
    "_unsafe_view",
    "lift_fresh",
}
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


class OnDevice(torch.Tensor):
    """A tensor of the simulated device, round one on the CPU."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        self = torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=DEVICE, **layout)
        torch._C._set_conj(self, inner.is_conj())
        torch._C._set_neg(self, inner.is_neg())
        self.inner = inner
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return Simulation.current.__torch_dispatch__(func, types, args, kwargs)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on the device cannot become an array; use Tensor.cpu() first")
        return self.detach().cpu().numpy()

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __repr__(self):
        return f"OnDevice({self.inner!r})"

    def __deepcopy__(self, memo):
        twin = OnDevice(self.inner.clone()).requires_grad_(self.requires_grad)
        twin._is_param = getattr(self, "_is_param", False)
        return twin


def _source_line():
    frame = sys._getframe(2)
    while frame and not any(part in frame.f_code.co_filename for part in ("torchdeblur", "training", "ptwt")):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else "the caller"


class Simulation(_python_dispatch.TorchDispatchMode):
    """Counts `operations` by name, and `reads` and `uploads` by their source line."""

    current = None

    def __init__(self, rules="cuda"):
        super().__init__()
        self.rules, Simulation.current = rules, self
        self.clear()

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # That spares the import of the compiler.

    def clear(self):
        self.operations, self.reads, self.uploads = (collections.Counter() for _ in range(3))

    def totals(self):
        return self.operations.total(), self.reads.total(), self.uploads.total()

    def __enter__(self):
        torch._C._set_only_lift_cpu_tensors(True)
        torch.__future__.set_overwrite_module_params_on_conversion(True)
        return super().__enter__()

    def __exit__(self, *error):
        torch._C._set_only_lift_cpu_tensors(False)
        torch.__future__.set_overwrite_module_params_on_conversion(False)
        return super().__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name, target, leaves = func.overloadpacket.__name__, kwargs.get("device"), tree_leaves((args, kwargs))
        ours = [leaf for leaf in leaves if isinstance(leaf, OnDevice)]
        if not ours and getattr(target, "type", None) != "sim":
            return func(*args, **kwargs)
        if func.has_kernel_for_dispatch_key(_COMPOSITE):
            with self._reentered():  # Under inference_mode, composite operations arrive whole.
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        stays = isinstance(args[0], OnDevice) if name == "copy_" else target is None or target.type == "sim"
        self._check(func, name, args, leaves, stays)
        if name in _READS or (
            func is torch.ops.aten.repeat_interleave.Tensor and not kwargs.get("output_size")
        ):
            self.reads[_source_line()] += 1
        plain, keywords = tree_map(
            lambda one: one.inner if isinstance(one, OnDevice) else one, (args, kwargs)
        )
        result = func(*plain, **keywords | ({} if target is None else {"device": torch.device("cpu")}))
        if not stays:
            return result
        types = {leaf.dtype for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)}
        if self.rules == "mps" and types & {torch.float64, torch.complex128}:
            raise TypeError(f"MPS has no float64: {func} at {_source_line()}")
        if not func.is_view and name not in _FREE:
            self.operations[name] += 1
        return tree_map(lambda one: _wrapped(one, func, ours), result)

    def _check(self, func, name, args, leaves, stays):
        """Count a copy between devices, and refuse any other mixture of them."""
        hosts = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor) and not isinstance(leaf, OnDevice)]
        refused = any(isinstance(leaf, torch.Generator) for leaf in leaves)
        if name in ("_to_copy", "copy_"):
            source = args[name == "copy_"]
            if isinstance(source, torch.Tensor) and stays != isinstance(source, OnDevice):
                (self.uploads if stays else self.reads)[_source_line()] += 1
        elif name in _INDEXING and isinstance(args[0], OnDevice):
            refused |= len(args) > 2 and not isinstance(args[2], OnDevice) and args[2].ndim > 0
            if any(index is not None and not isinstance(index, OnDevice) for index in args[1]):
                self.uploads[_source_line()] += 1
            if any(isinstance(index, OnDevice) and index.dtype == torch.bool for index in args[1]):
                self.reads[_source_line()] += 1
        elif hosts and any(isinstance(leaf, OnDevice) for leaf in leaves):
            # A number on the host may take part in a pointwise operation.
            pointwise = torch.Tag.pointwise in func.tags or name in ("fill_", "masked_fill", "masked_fill_")
            refused |= not pointwise or any(
                one.ndim or (one is args[0] and func._schema.is_mutable) for one in hosts
            )
        if refused:
            raise RuntimeError(f"tensors or a generator on two devices: {func} at {_source_line()}")

    @contextlib.contextmanager
    def _reentered(self):
        _python_dispatch._push_mode(self)
        try:
            yield
        finally:
            _python_dispatch._pop_mode()


def _wrapped(value, func, inputs):
    if not isinstance(value, torch.Tensor):
        return value
    for old in inputs if func._schema.is_mutable else ():
        if old.inner is value:
            if (old.shape, old.stride()) != (value.shape, value.stride()):
                with torch.no_grad(), torch.utils._mode_utils.no_dispatch():
                    old.data = OnDevice(value)
            return old
    if func.is_view and inputs and not inputs[0].is_inference():
        with torch.inference_mode(False):
            return OnDevice(value)
    return OnDevice(value)
