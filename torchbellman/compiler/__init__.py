"""Turns the torch code of one step into machine code that runs a whole recursion, and its adjoint.

Small matrices are unrolled, with a series in each lane of a register. Large ones are blocks in
memory. It knows nothing of filters: `engines.fused` gives it their steps.
"""
