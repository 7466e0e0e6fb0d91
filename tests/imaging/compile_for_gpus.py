"""Builds each kernel's binary for sm_75, sm_80 and sm_90, which needs no GPU."""

import re

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from unrolled.imaging.kernels.gpu import gate_loops, tv_loops

TYPES = dict.fromkeys(["pixels", "channels", "row", "rows", "count", "filters"], "i32")
TYPES |= {"samples": "*i64", "geometry": "*i64"}
GATE = ("energy", "energy_backward", "removed", "removed_backward")
TV_FORMS = [("*fp32", 2, True), ("*fp32", 3, False), ("*fp64", 2, True)]

variants = [(getattr(gate_loops, name), "*fp32", ()) for name in GATE]
for kernel in (tv_loops.dual, tv_loops.primal, tv_loops.measure):
    variants += [(kernel, pointer, constants) for pointer, *constants in TV_FORMS]
for kernel, pointer, values in variants:
    constants = dict(zip(filter(str.isupper, kernel.arg_names), values, strict=True))
    signature = {
        name: "constexpr" if name in constants else TYPES.get(name, pointer)
        for name in kernel.arg_names
    }
    for capability in (75, 80, 90):
        built = triton.compile(
            ASTSource(kernel, signature, constants), GPUTarget("cuda", capability, 32)
        )
        # An index that is a product of 32-bit numbers overflows on a large batch.
        narrow = re.findall(
            r"arith\.muli (%\S+), (%\S+) : (?:i32|tensor<\d+xi32>)", built.asm["ttir"]
        )
        assert kernel.fn.__module__ != tv_loops.__name__ or not narrow, (kernel.__name__, narrow)
        print(kernel.__name__, capability, len(built.asm["cubin"]), "bytes")
