# Square matrices whose rows lie `stride` apart: by plain loops while they are small, and by BLAS and LAPACK from there.
# Those take a matrix for its transpose, which has the same determinant and the transposed inverse.

cdef enum:
    # The libraries are called from these orders on: rough guesses of where arithmetic outweighs the cost of a call.
    BLAS_WORTHWHILE = 10
    LAPACK_WORTHWHILE = 16

# A pivot below this counts as zero, so that no product of two entries of an inverse overflows.
cdef double SMALLEST_PIVOT = 1e-140


cdef inline scalar dot(scalar* a, scalar* b, int count) noexcept nogil:
    # Two sums, because the compiler may not reorder a single one.
    cdef scalar even = 0, odd = 0
    cdef int i
    for i in range(count >> 1):
        even += a[2 * i] * b[2 * i]
        odd += a[2 * i + 1] * b[2 * i + 1]
    if count & 1:
        even += a[count - 1] * b[count - 1]
    return even + odd


cdef inline void add_outer_products(int m, int n, int count, scalar* a, scalar* b, scalar* sums) noexcept nogil:
    """sums[j, i] += Sum_s b[s, j] a[s, i]"""
    cdef scalar one = 1
    blas_gemm("N", "T", &m, &n, &count, &one, a, &m, b, &n, &one, sums, &m)


cdef void library_product(char* side, scalar* matrix, int n, int stride, scalar* x, scalar* y) noexcept nogil:
    cdef scalar one = 1, zero = 0
    cdef int step = 1
    blas_gemv(side, &n, &n, &one, matrix, &stride, x, &step, &zero, y, &step)


cdef inline void times_column(scalar* matrix, int n, int stride, scalar* column, scalar* result) noexcept nogil:
    cdef int j
    if n >= BLAS_WORTHWHILE:
        library_product("T", matrix, n, stride, column, result)
        return
    for j in range(n):
        result[j] = dot(matrix + j * stride, column, n)


cdef inline void row_times(scalar* matrix, int n, int stride, scalar* row, scalar* result) noexcept nogil:
    cdef int i, j
    cdef scalar factor
    if n >= BLAS_WORTHWHILE:
        library_product("N", matrix, n, stride, row, result)
        return
    for i in range(n):
        result[i] = row[0] * matrix[i]
    for j in range(1, n):
        factor = row[j]
        matrix += stride
        for i in range(n):
            result[i] += factor * matrix[i]


cdef inline void add_rank_one(
    scalar* matrix, int n, int stride, scalar factor, scalar* column, scalar* row
) noexcept nogil:
    cdef int i, j
    cdef scalar left
    if n >= BLAS_WORTHWHILE:
        ger(matrix, n, stride, factor, column, row)
        return
    for j in range(n):
        left = factor * column[j]
        for i in range(n):
            matrix[j * stride + i] += left * row[i]


cdef bint gauss_jordan(scalar* m, int n, int stride, int* pivots, Scaled* determinant) noexcept nogil:
    cdef int i, j, k, best
    cdef scalar factor
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if rough_magnitude(m[i * stride + k]) > rough_magnitude(m[best * stride + k]):
                best = i
        if rough_magnitude(m[best * stride + k]) < SMALLEST_PIVOT:
            return False
        pivots[k] = best
        for j in range(n):
            m[k * stride + j], m[best * stride + j] = m[best * stride + j], m[k * stride + j]
        multiply(determinant, m[k * stride + k] if best == k else -m[k * stride + k])
        factor = 1 / m[k * stride + k]
        m[k * stride + k] = 1
        for j in range(n):
            m[k * stride + j] *= factor
        for i in range(n):
            if i != k:
                factor = m[i * stride + k]
                m[i * stride + k] = 0
                for j in range(n):
                    m[i * stride + j] -= factor * m[k * stride + j]
    for k in range(n - 1, -1, -1):
        best = pivots[k]
        for i in range(n):
            m[i * stride + k], m[i * stride + best] = m[i * stride + best], m[i * stride + k]
    return True


cdef bint begin_inversion(scalar* matrix, int n, int stride, int* pivots, Scaled* determinant) noexcept nogil:
    """As much of an inversion in place as it takes to know the determinant. False if the matrix is singular."""
    cdef int k, status
    determinant[0] = Scaled(1, 0)
    if n < LAPACK_WORTHWHILE:
        return gauss_jordan(matrix, n, stride, pivots, determinant)
    lapack_getrf(&n, &n, matrix, &stride, pivots, &status)
    for k in range(n):
        if rough_magnitude(matrix[k * stride + k]) < SMALLEST_PIVOT:
            return False
        multiply(determinant, matrix[k * stride + k] if pivots[k] == k + 1 else -matrix[k * stride + k])
    return True


cdef inline void finish_inversion(scalar* matrix, int n, int stride, int* pivots, scalar* scratch) noexcept nogil:
    cdef int status
    if n >= LAPACK_WORTHWHILE:
        lapack_getri(&n, matrix, &stride, pivots, scratch, &n, &status)
