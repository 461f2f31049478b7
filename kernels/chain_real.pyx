"""The chain for real Hamiltonians."""

from libc.math cimport fabs
from scipy.linalg.cython_blas cimport dgemm, dgemv

ctypedef double scalar
SCALAR = "float64"


cdef inline double magnitude(scalar x) noexcept nogil:
    return fabs(x)


cdef inline double rough_magnitude(scalar x) noexcept nogil:
    return fabs(x)


cdef inline double real_part(scalar x) noexcept nogil:
    return x


cdef inline scalar conjugate(scalar x) noexcept nogil:
    return x


cdef inline void gemm(
    char* transpose, int m, int n, int k, scalar* a, scalar* b, int ldb, scalar* c, scalar keep
) noexcept nogil:
    cdef scalar one = 1
    dgemm("N", transpose, &m, &n, &k, &one, a, &m, b, &ldb, &keep, c, &m)


cdef inline void gemv(char* transpose, int m, int n, scalar* a, scalar* x, scalar* y) noexcept nogil:
    cdef scalar one = 1, zero = 0
    cdef int stride = 1
    dgemv(transpose, &m, &n, &one, a, &m, x, &stride, &zero, y, &stride)


include "chain/walker.pxi"
