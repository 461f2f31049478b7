"""The chain for complex Hamiltonians."""

from libc.math cimport fabs, sqrt
# The linter cannot see that the included files use these.
from scipy.linalg.cython_blas cimport zgemm as blas_gemm, zgemv as blas_gemv, zgeru as blas_ger  # no-cython-lint
from scipy.linalg.cython_lapack cimport zgetrf as lapack_getrf, zgetri as lapack_getri  # no-cython-lint

ctypedef double complex scalar
SCALAR = "complex128"

cdef enum:
    GEMV_WORTHWHILE = 64  # multiplications: from about here on, the call into BLAS pays


cdef inline double magnitude(scalar x) noexcept nogil:
    return sqrt(x.real * x.real + x.imag * x.imag)


cdef inline double rough_magnitude(scalar x) noexcept nogil:
    return fabs(x.real) + fabs(x.imag)


cdef inline scalar phase_of(scalar x) noexcept nogil:
    return x * (1 / magnitude(x))


cdef inline double real_part(scalar x) noexcept nogil:
    return x.real


cdef inline double imaginary_part(scalar x) noexcept nogil:
    return x.imag


cdef inline scalar conjugate(scalar x) noexcept nogil:
    return x.conjugate()


cdef inline void gemv(
    scalar* matrix, int rows, int inner, int used, bint transposed, scalar* x, scalar* y
) noexcept nogil:
    """Only the first `used` entries of x count."""
    cdef scalar one = 1, zero = 0
    cdef int stride = 1
    if transposed:
        blas_gemv("N", &rows, &used, &one, matrix, &rows, x, &stride, &zero, y, &stride)
    else:
        blas_gemv("T", &used, &rows, &one, matrix, &inner, x, &stride, &zero, y, &stride)


cdef inline void ger(scalar* matrix, int n, int stride, scalar factor, scalar* column, scalar* row) noexcept nogil:
    cdef int step = 1
    blas_ger(&n, &n, &factor, row, &step, column, &step, matrix, &stride)


include "chain/walker.pxi"
