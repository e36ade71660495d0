"""Checks, dtypes and norms, statuses, the jit wrapper, and workarounds for the compiler."""
