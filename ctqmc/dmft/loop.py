"""The self-consistency loop, as a state machine that knows no solver."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from ..case import Case
from ..model import Model
from ..postproc.arrays import Array, Records
from ..postproc.errors import InputError
from .embedding import Embedding
from .mixing import Norm, anderson_coefficients
from .pattern import hermitian_parts

if TYPE_CHECKING:
    from ..postproc.result import Result

EXACT_TOLERANCE = 1e-7
EXACT_ITERATIONS, NOISY_ITERATIONS = 100, 30
# Without a tolerance from the case, noise above this share of the energy scale proves nothing.
NOISE_LIMIT = 0.01
# A residual holds the noise of the output and that of the input, and is itself a noisy number.
NOISE_FACTOR = 2.0
QUIET_ITERATIONS = 3
DEFAULT_EFFORT, MAX_EFFORT = 4.0, 64.0


@dataclass(frozen=True, eq=False)
class Iteration:
    """Functions of frequency are given at the loop's `frequencies`; self-energies end with their limit at infinity."""

    mu: float
    sigma_in: Array
    hybridization: Array
    sigma: Array
    sigma_error: Array
    green: Array  # in the measured range only
    green_error: Array
    density: Array  # per flavor
    density_error: Array
    residual: float  # the size of sigma - sigma_in at low frequency
    noise: float  # the size of sigma_error, in the same norm
    step: float  # the size of the change from sigma_in to the next one
    effort: float
    bath_misfit: float  # the largest difference between the bath asked for and the one solved


class DmftLoop:
    """Solve `model()` and hand the result to `update` until `finished`; then measure on `final_model()`."""

    def __init__(self, case: Case, records: Records | None = None) -> None:
        if case.lattice is None:
            raise ValueError("DMFT needs a case with a lattice")
        self._case = case
        self._lattice = case.lattice
        self._embedding = Embedding(case, case.lattice)
        self._frequencies = self._embedding.frequencies
        self._scale = case.lattice.bandwidth + float(np.abs(case.interaction).max()) + np.pi / case.beta
        self.iterations: list[Iteration] = []
        if records is None:
            self._sigma, self.mu = self._embedding.first_guess()
        else:
            self._restore(records)
        self._model = self._embedding.impurity(self._sigma, self.mu)

    def model(self) -> Model:
        """The impurity to solve next."""
        return self._model

    def final_model(self) -> Model:
        """The best estimate of the self-consistent impurity. Within the noise it rests on several iterations."""
        return self._model

    @property
    def _noisy(self) -> bool:
        return not self.iterations or self.iterations[-1].noise > 0

    @property
    def converged(self) -> bool:
        if not self.iterations:
            return False
        last, tolerance = self.iterations[-1], self._case.dmft.tolerance
        if not self._noisy:
            return max(last.residual, last.step) <= (tolerance or EXACT_TOLERANCE)
        recent = self.iterations[-QUIET_ITERATIONS:]
        floor = max((tolerance or 0) / NOISE_FACTOR, EXACT_TOLERANCE)
        quiet = all(max(past.residual, past.step) <= NOISE_FACTOR * max(past.noise, floor) for past in recent)
        return quiet and len(recent) == QUIET_ITERATIONS and last.noise <= self._noise_limit

    @property
    def _noise_limit(self) -> float:
        return self._case.dmft.tolerance or NOISE_LIMIT * self._scale

    @property
    def max_iterations(self) -> int:
        return self._case.dmft.iterations or (NOISY_ITERATIONS if self._noisy else EXACT_ITERATIONS)

    @property
    def finished(self) -> bool:
        return self.converged or len(self.iterations) >= self.max_iterations

    @property
    def effort(self) -> float:
        """How much longer than the first the next solve should sample: precision is wasted far from the solution."""
        if not self.iterations or not self._noisy:
            return 1.0
        last = self.iterations[-1]
        first_noise = last.noise * np.sqrt(last.effort)
        most = np.clip(2 * (first_noise / self._noise_limit) ** 2, DEFAULT_EFFORT, MAX_EFFORT)
        wanted = (4 * first_noise / max(last.residual, last.noise)) ** 2
        return float(np.clip(wanted, last.effort, max(most, last.effort)))

    def update(self, result: Result, solved: Model | None = None) -> str:
        """Take the solution of `model()`, or of `solved` if that stood in for it. Returns a line for the log."""
        indices = self._frequencies.indices
        sigma, sigma_error = self._self_energy(result)
        green = np.zeros((self._case.measure.green.fermionic, *sigma.shape[1:]), dtype=complex)
        green_error = np.zeros(green.shape)
        for i, j in self._embedding.pattern.entries():
            estimate = result.green((i, j), np.arange(len(green)))
            green[:, i, j], green_error[:, i, j] = estimate.value, estimate.error
        densities = [result.density(flavor) for flavor in range(self._case.flavors)]
        hybridization = self._model.bath.delta_iw(indices)
        norm = Norm(self._frequencies.nu, green, self._scale)
        noise = norm(sigma_error)
        following = self._mixed(sigma, sigma_error, norm)
        self.iterations.append(
            Iteration(
                mu=self.mu,
                sigma_in=self._sigma,
                hybridization=hybridization,
                sigma=sigma,
                sigma_error=sigma_error,
                green=green,
                green_error=green_error,
                density=np.real([density.value for density in densities]),
                density_error=np.real([density.error for density in densities]),
                residual=norm(sigma - self._sigma),
                noise=noise,
                step=norm(following - self._sigma),
                effort=self.effort,
                bath_misfit=float(np.abs(solved.bath.delta_iw(indices) - hybridization).max()) if solved else 0.0,
            )
        )
        shift = np.trace(following[0] - self._sigma[0]).real / self._case.flavors
        if self._case.filling is not None:
            # A search far below the noise would only cost more k sums.
            self.mu = self._embedding.chemical_potential(following, self.mu + shift, 0.01 * noise / self._scale)
        self._sigma = following
        self._model = self._embedding.impurity(following, self.mu)
        return self._log_line()

    def _self_energy(self, result: Result) -> tuple[Array, Array]:
        nu, pattern = self._frequencies.nu, self._embedding.pattern
        sigma = np.zeros_like(self._sigma)
        error = np.zeros(sigma.shape)
        for i, j in pattern.entries():
            estimate = result.self_energy((i, j), self._frequencies.indices)
            sigma[:-1, i, j], error[:-1, i, j] = estimate.value, estimate.error
        static, first = result.self_energy_moments()
        sigma[-1], error[-1] = static.value, static.error
        # From where the noise is larger than all that is left of the dynamical part, the moments know better.
        drowned = (error[:-1].max(axis=(1, 2)) > np.abs(first.value).max() / nu) & (nu > self._scale)
        drowned = np.logical_or.accumulate(drowned)
        sigma[:-1][drowned] = static.value + first.value / (1j * nu[drowned, None, None])
        error[:-1][drowned] = np.hypot(static.error, first.error / nu[drowned, None, None])
        if not (np.isfinite(sigma).all() and np.isfinite(error).all()):
            raise InputError(
                f"DMFT iteration {len(self.iterations) + 1} sampled too little for a self-energy. Give it more time"
            )
        return pattern.project(sigma), error

    def _mixed(self, sigma: Array, sigma_error: Array, norm: Norm) -> Array:
        options = self._case.dmft
        past = self.iterations[max(0, len(self.iterations) - options.history) :]
        inputs = np.array([*(iteration.sigma_in for iteration in past), self._sigma])
        residuals = np.array([*(iteration.sigma for iteration in past), sigma]) - inputs
        noises = np.array([*(norm(iteration.sigma_error) for iteration in past), norm(sigma_error)])
        proposals = inputs + options.mixing * residuals
        vectors = np.array([norm.vector(residual) for residual in residuals])
        nu = norm.nu
        # An extrapolation that leaves the causal functions is tried again without the oldest iteration.
        for oldest in range(len(inputs)):
            mixed = np.tensordot(anderson_coefficients(vectors[oldest:], noises[oldest:]), proposals[oldest:], axes=1)
            if (np.linalg.eigvalsh(hermitian_parts(mixed[: len(nu)])[1])[:, -1] < 0.1 * nu).all():
                break
        return self._embedding.pattern.project(mixed)

    def _log_line(self) -> str:
        last = self.iterations[-1]
        line = (
            f"DMFT iteration {len(self.iterations)}: mu {last.mu:.5f}, filling {last.density.sum():.5f}, "
            f"Sigma(nu_0) {np.trace(last.sigma[0]) / self._case.flavors:.5f}, residual {last.residual:.1e}"
        )
        if last.noise:
            line += f", noise {last.noise:.1e}"
        if self.converged:
            return f"{line}; converged"
        return f"{line}; NOT CONVERGED, and this was the last iteration allowed" if self.finished else line

    def records(self) -> Records:
        return {
            "converged": int(self.converged),
            "mu": self.mu,
            "sigma": self._sigma,
            "frequencies": self._frequencies.indices,
            "lattice": self._lattice.records(),
            "iterations": {
                entry.name: np.array([getattr(iteration, entry.name) for iteration in self.iterations])
                for entry in fields(Iteration)
            },
        }

    def _restore(self, records: Records) -> None:
        if not np.array_equal(records["frequencies"], self._frequencies.indices):
            raise InputError(
                f"{self._case.path or 'case'}: the stored DMFT loop has another box for G. "
                "Restore [measure], or start afresh"
            )
        self._sigma, self.mu = records["sigma"], float(records["mu"])
        stored = records["iterations"]
        self.iterations = [
            Iteration(**{name: values[row] for name, values in stored.items()}) for row in range(len(stored["mu"]))
        ]
