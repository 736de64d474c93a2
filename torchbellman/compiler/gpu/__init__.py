"""From a kernel to a GPU, through Triton."""
