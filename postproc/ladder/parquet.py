"""The terms of the parquet equation F = Lambda + Phi^ph + Phi^ph_bar + Phi^pp, and Gamma^r = F - Phi^r."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.progress import progress, task
from ..result import Result
from ..statistics.jackknife import ALL_ROWS, ESTIMATE, Estimate, variance
from ..vertex.legs import CHANNELS, leg_indices
from ..vertex.samples import broadcast, choose
from .bethe_salpeter import reducible_samples


def irreducible_vertex(
    result: Result,
    channel: str,
    abcd: Sequence[int],
    n: ArrayLike,
    n2: ArrayLike,
    m: ArrayLike,
    *,
    notation: str | None = None,
    spin: str | None = None,
    box: int | None = None,
) -> Estimate:
    """Gamma, the part of F that is irreducible in the channel "ph", "ph_bar" or "pp".

    It solves the Bethe-Salpeter equation at each bosonic frequency,

        F = Gamma - Gamma X F,    so that    Gamma = F (1 - X F)^-1

    These are matrices in a fermionic frequency and a pair of flavors. In ph, X = -G(nu) G(nu - w) / beta, and in pp,
    X = -G(nu) G(w - nu) / (2 beta). At weak coupling Gamma_abcd is the bare U_acbd.

    The arguments are those of `Result.vertex`, but `notation` is by default the channel's own. `box` is the least
    number of frequencies a side on which the equation is inverted; the asymptotics stand for all others. A
    `DivergenceWarning` says that 1 - X F is nearly singular. The error is computed when it is first used.

    Example: the static slice of the first orbital in the density channel.

        n = np.arange(-30, 30)
        gamma = ctqmc.irreducible_vertex(result, "ph", (0, 0, 0, 0), n[:, None], n, 0, spin="density")
        gamma.value, gamma.error    # 60 x 60 each
    """
    return _combination(result, True, [channel], abcd, (n, n2, m), notation or channel, spin, box)


def reducible_vertex(
    result: Result,
    channel: str,
    abcd: Sequence[int],
    n: ArrayLike,
    n2: ArrayLike,
    m: ArrayLike,
    *,
    notation: str | None = None,
    spin: str | None = None,
    box: int | None = None,
) -> Estimate:
    """Phi, the part of F that falls apart when two propagators of the channel "ph", "ph_bar" or "pp" are cut.

        Phi = F - Gamma = -Gamma X F

    X and the arguments are those of `irreducible_vertex`. For large nu2, Phi tends to K1(w) + K2(nu, w).

    Example: opposite spins in the first orbital, at the first bosonic frequency of the pp channel.

        n = np.arange(-10, 10)
        phi = ctqmc.reducible_vertex(result, "pp", (0, 0, 1, 1), n[:, None], n, 1)
    """
    return _combination(result, False, [channel], abcd, (n, n2, m), notation or channel, spin, box)


def fully_irreducible_vertex(
    result: Result,
    abcd: Sequence[int],
    n: ArrayLike,
    n2: ArrayLike,
    m: ArrayLike,
    *,
    notation: str = "ph",
    spin: str | None = None,
    box: int | None = None,
) -> Estimate:
    """Lambda, the part of F that is reducible in no channel. By the parquet equation,

        Lambda = F - Phi^ph - Phi^ph_bar - Phi^pp

    The arguments are those of `irreducible_vertex`. Lambda_abcd is the bare U_acbd up to terms in U^4. Each bosonic
    frequency of each channel costs one inversion, so a plane of N x N points takes about 4 N of them.

    Example: opposite spins in the first orbital, at the lowest frequencies.

        n = np.arange(-2, 2)
        ctqmc.fully_irreducible_vertex(result, (0, 0, 1, 1), n[:, None], n, 0).value
    """
    return _combination(result, True, CHANNELS, abcd, (n, n2, m), notation, spin, box)


def _combination(
    result: Result,
    from_vertex: bool,
    channels: Sequence[str],
    abcd: Sequence[int],
    indices: tuple[ArrayLike, ArrayLike, ArrayLike],
    notation: str,
    spin: str | None,
    box: int | None,
) -> Estimate:
    """The sum of the channels' Phi, or F less that sum."""
    for channel in channels:
        choose("channel", channel, CHANNELS)
    samples, grids = result.samples, broadcast(*indices)
    terms = samples.vertex_terms(abcd, spin, notation, "combined", None)
    n, n2, m = (grid.ravel() for grid in grids)
    legs = leg_indices(notation, n, n2, m)
    name = "Phi" if not from_vertex else "Gamma" if len(channels) == 1 else "Lambda"

    def evaluate(with_errors: bool) -> tuple[Array, Array]:
        found = np.zeros((samples.rows if with_errors else 1, len(n)), dtype=complex)
        squares = np.zeros(len(n))
        for channel in progress(channels, "channels"):
            reducible, systematic = reducible_samples(
                samples.sampled, channel, terms, legs, box, with_errors=with_errors
            )
            found += reducible
            squares += systematic**2
        if from_vertex:
            rows = ALL_ROWS if with_errors else ESTIMATE
            found = samples.vertex(abcd, n, n2, m, notation=notation, spin=spin, rows=rows) - found
            squares += samples.dropped_rest(abcd, n, n2, m, notation=notation, spin=spin) ** 2
        return found, squares

    def error() -> Array:
        with task(f"errors of {name}"):
            found, squares = evaluate(True)
        return np.asarray(np.sqrt(variance(found) + squares)).reshape(grids[0].shape)

    with task(name):
        return Estimate(evaluate(False)[0].reshape(grids[0].shape), error)
