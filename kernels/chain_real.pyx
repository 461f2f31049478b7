"""The chain for real Hamiltonians."""

from libc.math cimport copysign, fabs
# The linter cannot see that the included files use these.
from scipy.linalg.cython_blas cimport dgemm as blas_gemm, dgemv as blas_gemv  # no-cython-lint
from scipy.linalg.cython_lapack cimport dgetrf as lapack_getrf, dgetri as lapack_getri  # no-cython-lint

ctypedef double scalar
SCALAR = "float64"

cdef enum:
    GEMV_WORTHWHILE = 17  # multiplications: past a block of 4 x 4, where numerics/dense.h beats plain loops


cdef inline double magnitude(scalar x) noexcept nogil:
    return fabs(x)


cdef inline double rough_magnitude(scalar x) noexcept nogil:
    return fabs(x)


cdef inline scalar phase_of(scalar x) noexcept nogil:
    return copysign(1, x)


cdef inline double real_part(scalar x) noexcept nogil:
    return x


cdef inline double imaginary_part(scalar x) noexcept nogil:
    return 0


cdef inline scalar conjugate(scalar x) noexcept nogil:
    return x


cdef inline void gemv(
    scalar* matrix, int rows, int inner, int used, bint transposed, scalar* x, scalar* y
) noexcept nogil:
    """Only the first `used` entries of x count."""
    if transposed:
        vector_times(matrix, rows, used, x, y)
    else:
        times_vector(matrix, rows, inner, used, x, y)


cdef inline void ger(scalar* matrix, int n, int stride, scalar factor, scalar* column, scalar* row) noexcept nogil:
    add_outer(matrix, n, stride, factor, column, row)


include "chain/walker.pxi"
