"""Examples to copy. Run them from the top folder, as `python -m examples.<name>`."""
