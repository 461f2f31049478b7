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


cdef inline void add_outer_products(int m, int n, int count, scalar* a, scalar* b, scalar* sums) noexcept nogil:
    """sums[j, i] += Sum_s b[s, j] a[s, i]"""
    cdef scalar one = 1
    dgemm("N", "T", &m, &n, &count, &one, a, &m, b, &n, &one, sums, &m)


cdef inline void gemv(char* transpose, int m, int n, scalar* a, scalar* x, scalar* y) noexcept nogil:
    cdef scalar one = 1, zero = 0
    cdef int stride = 1
    dgemv(transpose, &m, &n, &one, a, &m, x, &stride, &zero, y, &stride)


include "chain/walker.pxi"
