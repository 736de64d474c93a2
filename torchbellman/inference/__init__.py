"""From arguments to results: binding, filtering, the Laplace approximation and forecasts."""
