"""Transitions and observation models with their quantities resolved to tensors, for the engines."""
