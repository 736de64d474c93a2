"""Forecasts of whole panels, with no model to choose; and backtests."""
