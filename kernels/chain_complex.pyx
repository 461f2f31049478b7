"""The chain for complex Hamiltonians."""

from libc.math cimport fabs, sqrt
from scipy.linalg.cython_blas cimport zgemm, zgemv

ctypedef double complex scalar
SCALAR = "complex128"


cdef inline double magnitude(scalar x) noexcept nogil:
    return sqrt(x.real * x.real + x.imag * x.imag)


cdef inline double rough_magnitude(scalar x) noexcept nogil:
    return fabs(x.real) + fabs(x.imag)


cdef inline double real_part(scalar x) noexcept nogil:
    return x.real


cdef inline scalar conjugate(scalar x) noexcept nogil:
    return x.conjugate()


cdef inline void gemm(
    char* transpose, int m, int n, int k, scalar* a, scalar* b, int ldb, scalar* c, scalar keep
) noexcept nogil:
    cdef scalar one = 1
    zgemm("N", transpose, &m, &n, &k, &one, a, &m, b, &ldb, &keep, c, &m)


cdef inline void gemv(char* transpose, int m, int n, scalar* a, scalar* x, scalar* y) noexcept nogil:
    cdef scalar one = 1, zero = 0
    cdef int stride = 1
    zgemv(transpose, &m, &n, &one, a, &m, x, &stride, &zero, y, &stride)


include "chain/walker.pxi"
