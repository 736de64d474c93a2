"""The contenders of `benchmarks.speed`. Each maps a case to a function that is timed."""
