"""The compiled engine: it traces the other engines' torch code into kernels."""
