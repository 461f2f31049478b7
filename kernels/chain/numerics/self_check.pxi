# A build that computes wrongly must not run, whatever compiler and flags made it.

def check_arithmetic():
    """Compare the vector routines with NumPy, and see that NaN is still noticed. It runs when the module is loaded."""
    cdef int size = 7  # not a multiple of the vectors' length
    cdef double[::1] x = np.linspace(0.1, 150.0, size + DENSE_PADDING), y = np.zeros(size + DENSE_PADDING)
    cdef double[::1] matrix = np.sqrt(np.arange(1.0, size * (size + DENSE_PADDING) + 1))
    cdef double[::1] not_a_number = np.full(1, np.nan)
    vector, result = np.asarray(x)[:size], np.asarray(y)[:size]
    square = np.asarray(matrix)[:size * size].reshape(size, size)
    decay(&x[0], 2.0, &x[0], &y[0], size)
    agree = [np.allclose(result, vector * np.exp(-2 * vector), rtol=1e-12, atol=0)]
    times_vector(&matrix[0], size, size, size, &x[0], &y[0])
    agree.append(np.allclose(result, square @ vector, rtol=1e-12, atol=0))
    vector_times(&matrix[0], size, size, &x[0], &y[0])
    agree.append(np.allclose(result, vector @ square, rtol=1e-12, atol=0))
    if not (all(agree) and isnan(not_a_number[0])):
        raise ImportError(
            "this build of ctqmc computes wrongly, as happens with fast-math options of the compiler. "
            "Install it again without them in CFLAGS; with Intel's compilers, add -fp-model=precise"
        )


check_arithmetic()
