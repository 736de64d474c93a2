"""The mathematics of the observation laws, apart from any model."""
