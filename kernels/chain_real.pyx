"""The chain for real Hamiltonians."""

from libc.math cimport fabs
from scipy.linalg.cython_blas cimport dgemm

ctypedef double scalar
SCALAR = "float64"


cdef inline double magnitude(scalar x) noexcept nogil:
    return fabs(x)


cdef inline double rough_magnitude(scalar x) noexcept nogil:
    return fabs(x)


cdef inline double real_part(scalar x) noexcept nogil:
    return x


cdef inline void gemm(char* transpose, int m, int n, int k, scalar* a, scalar* b, int ldb, scalar* c) noexcept nogil:
    cdef scalar one = 1, zero = 0
    dgemm("N", transpose, &m, &n, &k, &one, a, &m, b, &ldb, &zero, c, &m)


include "chain/walker.pxi"
