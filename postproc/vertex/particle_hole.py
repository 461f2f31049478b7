"""Particle-hole symmetry, d_i -> s_i d+_i with s_i = +-1, of a real model.

With time reversal it makes each component of K1, K2 and F real, or imaginary if the signs of its legs multiply to -1.
Sigma less its Hartree term and G do the opposite. The other part of an estimate is noise, and is dropped.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, Component
from ..data.correlators import Correlators
from ..statistics.jackknife import Estimator, Sampled

# Relative to the largest energy. What a smaller asymmetry adds is far below the noise of any run.
_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class ParticleHole:
    signs: Array  # [flavor]

    @classmethod
    def of(cls, correlators: Correlators) -> ParticleHole | None:
        """None unless the run has allowed its use, and the model has it."""
        u, delta = correlators.interaction, correlators.hybridization
        if delta is None or not correlators.records.get("run", {}).get("uses_particle_hole"):
            return None
        levels = correlators.levels + np.einsum("ajbj->ab", u) / 2
        least = _TOLERANCE * max(abs(u).max(), abs(correlators.levels).max(), abs(delta).max())
        if max(abs(u.imag).max(), abs(levels.imag).max(), abs(delta - delta.swapaxes(1, 2)).max()) > least:
            return None
        choices = 1 - 2 * (np.arange(1 << correlators.flavors)[:, None] >> np.arange(correlators.flavors) & 1)
        for sizes, product in (
            (abs(levels) + abs(delta.real).max(axis=0), -1),
            (abs(delta.imag).max(axis=0), 1),
            (abs(u), 1),
        ):
            choices = choices[(choices[:, np.argwhere(sizes > least)].prod(axis=2) == product).all(axis=1)]
        return cls(choices[0]) if len(choices) else None

    def density(self, measured: Array) -> Array:
        """<d+_i d_j> as [..., i, j]."""
        return np.asarray(np.eye(len(self.signs)) / 2 + measured * (np.outer(self.signs, self.signs) < 0))

    def forbidden_in_green(self, measured: Array) -> Array:
        """As [..., i, j]."""
        return np.asarray((measured + np.outer(self.signs, self.signs) * measured.conj()) / 2)

    def estimators(self, component: Component, given: Iterable[Estimator]) -> list[Estimator]:
        """Of K1, K2 or F. They are combined only afterwards, so that the noise which is dropped sets no weight."""
        is_real = self.signs[list(component)].prod() > 0

        def projected(estimator: Estimator) -> Estimator:
            box, measure = estimator

            def part(*indices: Array) -> Sampled:
                samples = measure(*indices)
                return None if samples is None else samples.real + 0j if is_real else 1j * samples.imag

            return box, part

        return list(map(projected, given))
