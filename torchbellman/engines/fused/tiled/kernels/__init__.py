"""Numba source. Nothing here checks a bound: `launch` does that before any kernel runs."""
