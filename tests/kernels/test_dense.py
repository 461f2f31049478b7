"""kernels/chain/numerics/dense.h against NumPy, with and without the instructions that it picks at run time."""

import ctypes
import itertools
import subprocess
from pathlib import Path

import numpy as np
import pytest

HEADERS = Path(__file__).parents[2] / "kernels" / "chain" / "numerics"
PADDING = 8
# The last is what Intel's compilers do by default.
FLAGS = {
    "chosen at run time": [],
    "baseline": ["-DDENSE_BASELINE"],
    "reassociating": ["-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"],
}
EXPORTS = """
#include "dense.h"
void run_decay(double* gaps, double ticks, double* x, double* y, int n) { decay(gaps, ticks, x, y, n); }
void run_times_vector(double* a, int m, int n, int k, double* x, double* y) { times_vector(a, m, n, k, x, y); }
void run_vector_times(double* a, int m, int n, int k, double* x, double* y) { vector_times(a, m, k, x, y); }
void run_add_outer(double* a, int n, int stride, double* x, double* y) { add_outer(a, n, stride, 0.5, x, y); }
"""


@pytest.fixture(scope="module", params=FLAGS.values(), ids=FLAGS)
def library(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("dense") / "dense.so"
    command = ["cc", "-O3", "-shared", "-fPIC", *request.param, "-I", HEADERS, "-o", path, "-x", "c", "-"]
    subprocess.run(command, input=EXPORTS, text=True, check=True)
    return ctypes.CDLL(str(path))


def padded(values, room, filler):
    return np.append(values, np.full(room, filler))


def test_decay_is_the_exponential(library, request):
    # Reassociation joins the two parts of log 2, which costs as many last digits as the exponent has.
    accuracy = 2e-13 if "reassociating" in request.node.name else 1e-15
    gaps = np.append([0.0, 1e-300, 349.9, 350.1, 1e300], np.geomspace(1e-9, 349, 2000))
    source = np.random.default_rng(0).uniform(1, 2, len(gaps))
    result = np.full(len(gaps) + PADDING + 1, -7.0)
    arguments = padded(gaps, PADDING, 0.0), padded(source, PADDING, np.nan)
    library.run_decay(arguments[0].ctypes, ctypes.c_double(2.0), arguments[1].ctypes, result.ctypes, len(gaps))
    assert result[: len(gaps)] == pytest.approx(source * np.exp(-2 * gaps), rel=accuracy, abs=1e-303)
    assert result[0] == source[0]
    assert result[-1] == -7


@pytest.mark.parametrize("left_out", [0, 3])
@pytest.mark.parametrize("transposed", [False, True])
def test_products_ignore_what_lies_in_the_padding(library, transposed, left_out):
    generator = np.random.default_rng(0)
    product = library.run_vector_times if transposed else library.run_times_vector
    for rows, inner in itertools.product([*range(1, 11), 25, 28], repeat=2):
        matrix = generator.standard_normal((inner, rows) if transposed else (rows, inner))
        source = generator.standard_normal(inner)
        result = np.full(rows + PADDING + 1, -7.0)
        arguments = padded(matrix, PADDING * matrix.shape[1], 1e6), padded(source, PADDING, np.nan)
        used = max(1, inner - left_out)
        source[used:] = 0
        product(arguments[0].ctypes, rows, inner, used, arguments[1].ctypes, result.ctypes)
        assert result[:rows] == pytest.approx(source @ matrix if transposed else matrix @ source, abs=1e-13)
        assert result[-1] == -7


@pytest.mark.parametrize("size", [1, 4, 7, 18])
def test_an_outer_product_changes_only_its_square(library, size):
    column, row, *rows = np.random.default_rng(0).standard_normal((22, 20))
    matrix, expected = np.array(rows), np.array(rows)
    expected[:size, :size] += 0.5 * np.outer(column[:size], row[:size])
    library.run_add_outer(matrix.ctypes, size, 20, column.ctypes, row.ctypes)
    assert matrix == pytest.approx(expected, abs=1e-14)
