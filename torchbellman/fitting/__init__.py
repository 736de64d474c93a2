"""Maximum likelihood: starting values, the optimiser, the choice of method, and standard errors."""
