"""Turns torch code on small tensors into machine code that runs one series in each lane.

It knows nothing of filters. `engines.fused` gives it their steps.
"""
