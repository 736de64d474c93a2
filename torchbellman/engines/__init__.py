"""Three ways to run the same filter: step by step, compiled, and parallel in time."""
