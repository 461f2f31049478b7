/* Real vectors of tens of states: their propagation, and their products with a matrix.
 *
 * At this size a call into BLAS costs more than its arithmetic, and libm has no portable exponential of a vector.
 * Only the last routine has a loop with a remainder. For the others, every vector needs DENSE_PADDING entries of room
 * after it, and every matrix as many rows of finite numbers. What a result leaves in that room means nothing.
 */
#include <stdint.h>

#define DENSE_PADDING 8

typedef double Lanes __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t LaneBits __attribute__((vector_size(32), aligned(8), may_alias));
#define LANES_AT(pointer) (*(Lanes*)(pointer))
#define BODY static inline __attribute__((always_inline)) void

static volatile const int64_t dense_all_bits = -1;

/* result = source * exp(-energies * ticks), for energies of 0 or more. Factors below 1e-304 become 0. */
BODY decay_body(const double* energies, double ticks, const double* source, double* result, int count) {
    /* Adding this rounds to an integer, and leaves that integer in the lowest bits. */
    const double rounder = 0x1.8p52;
    const double log2_e = 0x1.71547652b82fep0, ln2_high = 0x1.62e42feep-1, ln2_low = 0x1.a39ef35793c76p-33;
    const int64_t keep_all = dense_all_bits;
    for (int i = 0; i < count; i += 4) {
        Lanes x = LANES_AT(energies + i) * -ticks;
        LaneBits in_range = (LaneBits)(x > -700.0);
        x = (Lanes)((LaneBits)x & in_range);
        Lanes shifted = x * log2_e + rounder;
        /* Through the bits, or a compiler that may reassociate would cancel the two `rounder`. */
        Lanes octaves = (Lanes)((LaneBits)shifted & keep_all) - rounder;
        Lanes r = x - octaves * ln2_high - octaves * ln2_low, r2 = r * r, r4 = r2 * r2;
        /* The Taylor series to r^12, grouped so that its terms do not wait for each other. */
        Lanes low = (1.0 + r) + r2 * (1.0 / 2 + r * (1.0 / 6));
        Lanes middle = (1.0 / 24 + r * (1.0 / 120)) + r2 * (1.0 / 720 + r * (1.0 / 5040));
        Lanes high = (1.0 / 40320 + r * (1.0 / 362880)) + r2 * (1.0 / 3628800 + r * (1.0 / 39916800));
        Lanes series = low + r4 * (middle + r4 * (high + r4 * (1.0 / 479001600)));
        LaneBits power = (((LaneBits)shifted + 1023) & 2047) << 52;
        LANES_AT(result + i) = series * (Lanes)(power & in_range) * LANES_AT(source + i);
    }
}

/* result[row] = Sum_k matrix[row, k] source[k], for the first `inner` of the columns */
BODY times_vector_body(const double* matrix, int rows, int columns, int inner, const double* source, double* result) {
    const int last = (inner - 1) & ~3;
    const Lanes lane = {0, 1, 2, 3};
    const Lanes end = (Lanes)((LaneBits)LANES_AT(source + last) & (LaneBits)(lane < (double)(inner - last)));
    for (int row = 0; row < rows; row += 4) {
        const double *m0 = matrix + row * columns, *m1 = m0 + columns, *m2 = m1 + columns, *m3 = m2 + columns;
        Lanes a = LANES_AT(m0 + last) * end, b = LANES_AT(m1 + last) * end;
        Lanes c = LANES_AT(m2 + last) * end, d = LANES_AT(m3 + last) * end;
        for (int k = 0; k < last; k += 4) {
            Lanes x = LANES_AT(source + k);
            a += LANES_AT(m0 + k) * x;
            b += LANES_AT(m1 + k) * x;
            c += LANES_AT(m2 + k) * x;
            d += LANES_AT(m3 + k) * x;
        }
        Lanes ab = (Lanes){a[0], b[0], a[2], b[2]} + (Lanes){a[1], b[1], a[3], b[3]};
        Lanes cd = (Lanes){c[0], d[0], c[2], d[2]} + (Lanes){c[1], d[1], c[3], d[3]};
        LANES_AT(result + row) = (Lanes){ab[0], ab[1], cd[0], cd[1]} + (Lanes){ab[2], ab[3], cd[2], cd[3]};
    }
}

/* result[column] = Sum_k source[k] matrix[k, column] */
BODY vector_times_body(const double* matrix, int columns, int inner, const double* source, double* result) {
    for (int column = 0; column < columns; column += 8) {
        const double* m = matrix + column;
        Lanes left = {0}, right = {0};
        for (int k = 0; k < inner; k++, m += columns) {
            left += LANES_AT(m) * source[k];
            right += LANES_AT(m + 4) * source[k];
        }
        LANES_AT(result + column) = left;
        LANES_AT(result + column + 4) = right;
    }
}

/* matrix[j, i] += factor column[j] row[i], for a square of n whose rows lie `stride` apart */
BODY add_outer_body(double* matrix, int n, int stride, double factor, const double* column, const double* row) {
    for (int j = 0; j < n; j++, matrix += stride) {
        const double left = factor * column[j];
        int i = 0;
        for (; i + 4 <= n; i += 4) LANES_AT(matrix + i) += LANES_AT(row + i) * left;
        for (; i < n; i++) matrix[i] += row[i] * left;
    }
}

/* On x86 each body is compiled twice, and the processor that runs it chooses. The tests define DENSE_BASELINE. */
#if defined(__x86_64__) && !defined(DENSE_BASELINE)
#define DISPATCHED(name, parameters, arguments)                                                     \
    __attribute__((target("avx2,fma"))) static void name##_avx2 parameters { name##_body arguments; } \
    __attribute__((noinline)) static void name##_sse2 parameters { name##_body arguments; }          \
    static inline void name parameters {                                                             \
        if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) name##_avx2 arguments;  \
        else name##_sse2 arguments;                                                                  \
    }
#else
#define DISPATCHED(name, parameters, arguments) static inline void name parameters { name##_body arguments; }
#endif

DISPATCHED(decay, (const double* g, double t, const double* x, double* y, int n), (g, t, x, y, n))
DISPATCHED(times_vector, (const double* a, int m, int n, int k, const double* x, double* y), (a, m, n, k, x, y))
DISPATCHED(vector_times, (const double* a, int m, int n, const double* x, double* y), (a, m, n, x, y))
DISPATCHED(add_outer, (double* a, int n, int s, double f, const double* x, const double* y), (a, n, s, f, x, y))
