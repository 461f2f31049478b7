"""The chain for complex Hamiltonians."""

from libc.math cimport fabs, sqrt
from scipy.linalg.cython_blas cimport zgemm

ctypedef double complex scalar
SCALAR = "complex128"


cdef inline double magnitude(scalar x) noexcept nogil:
    return sqrt(x.real * x.real + x.imag * x.imag)


cdef inline double rough_magnitude(scalar x) noexcept nogil:
    return fabs(x.real) + fabs(x.imag)


cdef inline double real_part(scalar x) noexcept nogil:
    return x.real


cdef inline void gemm(char* transpose, int m, int n, int k, scalar* a, scalar* b, int ldb, scalar* c) noexcept nogil:
    cdef scalar one = 1, zero = 0
    zgemm("N", transpose, &m, &n, &k, &one, a, &m, b, &ldb, &zero, c, &m)


include "chain/walker.pxi"
