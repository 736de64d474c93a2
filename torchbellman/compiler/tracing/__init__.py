"""From torch code to a graph."""
