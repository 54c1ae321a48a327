"""What kernels are made of: the compiler's settings, memory access, vectors, sorting and threads."""

from lshstore.common.systems import require_posix

require_posix()
