"""The checkpoint format, which holds a network as plain data."""
