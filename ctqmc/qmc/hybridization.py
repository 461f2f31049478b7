"""Delta(tau) as the tables that the chain looks up."""

from collections.abc import Callable

import numpy as np

from ..impurity.model import Model
from ..impurity.symmetry import connected_flavors, hybridized_pairs
from ..kernels.problem import Hybridization
from ..postproc.base.arrays import Array
from ..postproc.base.errors import InputError

_ACCURACY = 1e-8  # of the cubic pieces, relative to the largest value
_FEWEST_INTERVALS, _CACHED_INTERVALS = 2**5, 2**13  # the second take 256 kB, and so still fit the second cache
# A larger table slows every step, so it is made only for an error that a long run could resolve.
HARMLESS_ERROR = 1e-5
_MOST_INTERVALS, _MOST_PIECES = 2**18, 2**20  # of one entry, and of all together, which then take 64 MB at most
_CUBIC_FROM_VALUES = np.linalg.inv(np.vander(np.linspace(0, 1, 4), increasing=True))
MAX_ORDER = 6000  # in one determinant, whose two matrices then take 0.6 GB


def coupling_strengths(model: Model) -> Array:
    """sqrt(Sum_K |V_Ki|^2) for each flavor."""
    ends = model.bath.delta_tau(np.array([0.0, model.beta])).sum(axis=0)
    return np.asarray(np.sqrt(np.abs(np.diagonal(ends))))


def tabulate(model: Model, intervals: int = _FEWEST_INTERVALS) -> Hybridization:
    """`intervals` are the fewest to try."""
    present = hybridized_pairs(model)
    linked = connected_flavors(present) & present.any(axis=0)
    coupled = np.flatnonzero(linked.any(axis=1))
    determinant_of = np.full(model.flavors, -1)
    determinant_of[coupled] = np.unique(linked[coupled].argmax(axis=1), return_inverse=True)[1]
    pieces = _cubic_pieces(model, present, intervals) if present.any() else np.zeros((1, 1, 4))
    # Equal tables are kept once, so that they stay in the cache; the last one serves entries that are zero.
    distinct = {table.tobytes(): table for table in [*pieces, np.zeros_like(pieces[0])]}
    place = {key: index for index, key in enumerate(distinct)}
    table_of = np.full(present.shape, place[np.zeros_like(pieces[0]).tobytes()])
    table_of[present] = [place[table.tobytes()] for table in pieces[: present.sum()]]
    return Hybridization(determinant_of, table_of, np.array([*distinct.values()]), _max_order(model, determinant_of))


def cubics_through(function: Callable[[Array], Array], intervals: int) -> Array:
    """[entry, interval, power], of a function that gives [entry, point] between 0 and 1."""
    values = function(np.linspace(0, 1, 3 * intervals + 1))
    return np.asarray(values[:, np.add.outer(3 * np.arange(intervals), np.arange(4))] @ _CUBIC_FROM_VALUES.T)


def _cubic_pieces(model: Model, present: Array, intervals: int) -> Array:
    """[entry, interval, power], on as few intervals as reach the accuracy."""
    most = max(_CACHED_INTERVALS, min(_MOST_INTERVALS, _MOST_PIECES // present.sum()))
    while True:
        pieces = cubics_through(lambda x: _values(model, present, model.beta * x), intervals)
        wanted = _ACCURACY if intervals < _CACHED_INTERVALS else HARMLESS_ERROR
        if 2 * intervals > most or _error(model, present, pieces) <= wanted:
            return np.asarray(pieces if np.abs(pieces.imag).max() > 1e-13 * np.abs(pieces).max() else pieces.real)
        intervals *= 2


def _values(model: Model, present: Array, tau: Array) -> Array:
    """[entry, time]. In parts, since the bath works on all entries and all its levels at once."""
    parts = np.array_split(tau, 1 + len(tau) // (4 * _CACHED_INTERVALS))
    return np.concatenate([model.bath.delta_tau(part)[:, present] for part in parts]).T


def _error(model: Model, present: Array, pieces: Array) -> float:
    """Against the largest value, at a sixth of each interval, where such a cubic is near its worst."""
    intervals = pieces.shape[1]
    exact = _values(model, present, (np.arange(intervals) + 1 / 6) * model.beta / intervals)
    largest = max(np.abs(pieces[..., 0]).max(), np.abs(pieces[:, -1].sum(axis=-1)).max())
    return float(np.abs(pieces @ (1 / 6) ** np.arange(4) - exact).max() / largest)


def table_error(model: Model, hybridization: Hybridization) -> float:
    """How far the tables are from Delta(tau), relative to its largest value."""
    present = hybridized_pairs(model)
    return _error(model, present, hybridization.tables[hybridization.table_of[present]]) if present.any() else 0.0


def _max_order(model: Model, determinant_of: Array) -> int:
    """Far past the mean order, which is beta times the hybridization energy and so at most beta V / 2 a flavor."""
    means = np.bincount(determinant_of + 1, weights=model.beta * coupling_strengths(model) / 2)[1:]
    mean = means.max(initial=0.0)
    order = int(2 * mean + 10 * np.sqrt(mean) + 24)
    if order > MAX_ORDER:
        raise InputError(
            f"beta = {model.beta:g} with this bath could need determinants of order {order}, and the limit is "
            f"{MAX_ORDER}. Check the units of beta and of the bath"
        )
    return order
