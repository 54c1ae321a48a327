"""What kernels are made of: the compiler's settings, memory access, vectors, sorting and threads."""
