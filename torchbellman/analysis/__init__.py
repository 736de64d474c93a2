"""From a layer and data to estimates, diagnostics, frames and plots."""
