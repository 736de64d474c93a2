"""`fit` for a `SwitchingLayer`."""
