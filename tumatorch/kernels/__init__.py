"""Faster stand-ins for parts of ``tumatorch.nn``, behind the same calls.

A route is made for one call of a decoder. It hands the modules its own codebook and atoms, which
remember what the shortcuts need, and says afterwards whether its errors may have grown too large.
"""

from tumatorch.kernels.choice import accelerated, plainly

__all__ = ["accelerated", "plainly"]
