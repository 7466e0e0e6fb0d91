"""The processor's vector registers, to which every kernel sizes its blocks.

There are two shapes. AVX-512 has 32 registers of 64 bytes. AVX2 has 16 of 32 bytes, and NEON's 32
of 16 bytes serve as the same, in pairs.
"""

from llvmlite import binding
from numba import config

_FEATURES = getattr(config, "CPU_FEATURES", None)
_FEATURES = binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES

BYTES = 64 if "+avx512f" in _FEATURES else 32
LINE = 16
"""The float32 values in a cache line."""
