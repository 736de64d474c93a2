"""From a kernel to machine code for the vector registers of this CPU, through LLVM."""
