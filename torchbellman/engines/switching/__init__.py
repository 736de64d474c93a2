"""Regimes: a Bellman step for each, weighed and collapsed. `loop` runs it; `fused` traces it."""
