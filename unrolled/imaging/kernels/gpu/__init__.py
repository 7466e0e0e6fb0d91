"""Triton kernels, for what is bound by memory traffic. They are plain, and have not been tuned."""
