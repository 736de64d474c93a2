"""Transitions, observations and the quantities that they are made of."""
