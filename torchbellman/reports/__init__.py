"""Frames, diagnostics and plots of a model on data."""
