"""The self-consistency loop, as a state machine that knows no solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np

from ..case import Case
from ..impurity.model import Model
from ..lattice import Lattice
from ..postproc.base.arrays import Array
from ..postproc.base.errors import InputError
from ..postproc.base.stored import from_columns, to_columns, to_record
from ..postproc.data.records import DmftRecord, IterationColumns, ResultRecords
from .chemical_potential import KEPT_GAP, PLATEAU_TOLERANCE, SAME_MU, WIDE_GAP, mu_in_gap, pooled
from .embedding import EXACT_PRECISION, Embedding
from .gap import Gap
from .iteration import QUIET_FACTOR, Iteration
from .mixing import Norm, Scales, anderson_coefficients, is_causal, made_causal
from .solution import DENSITY_FLOOR, Input, read_iteration

if TYPE_CHECKING:
    from ..postproc.result import Result

EXACT_TOLERANCE = 1e-7
EXACT_ITERATIONS, NOISY_ITERATIONS = 100, 30
# Without a tolerance from the case, noise above this share of the energy scale proves nothing.
NOISE_LIMIT = 0.01
DRIFT_FACTOR = 1.3  # as QUIET_FACTOR, for the mean residual of the settled iterations
SETTLED_ITERATIONS = 4
DEFAULT_EFFORT, MAX_EFFORT = 2.0, 64.0


def _mean(iterations: list[Iteration], values: list[Array]) -> Array:
    return np.asarray(np.average(values, axis=0, weights=[past.effort for past in iterations]))


def _listed(values: Array) -> str:
    return " ".join(f"{value:.5f}" for value in values)


def _excess(name: str, value: float, limit: float, limit_name: str = "the tolerance") -> str:
    return "" if value <= limit else f"{name} is {value:.2e}, above {limit_name}, {limit:.2e}"


class DmftLoop:
    """Solve `models()` and hand the results to `update` until `finished`; then measure on `final_models()`.

    There is a model for each set of equivalent sites.
    """

    _PRECISION: ClassVar[float] = EXACT_PRECISION

    def __init__(self, case: Case, records: DmftRecord | None = None) -> None:
        self._case, crystal = case, case.crystal
        self._embedding = Embedding(case, self._PRECISION)
        self._frequencies, self._blocks = self._embedding.frequencies, self._embedding.blocks
        self._scale = crystal.bandwidth + crystal.strongest_interaction + np.pi / case.beta
        # An iteration with a starting field belongs to another problem, and is not mixed with the later ones.
        self._forced = int(self._embedding.start.any())
        self.iterations: list[Iteration] = []
        self._gaps: list[Gap | None] = []  # of each iteration, where it is to fix mu
        self._warnings: list[str] = []
        self._reopened_at = 0  # the iterations before the loop was last taken up again
        if records is None:
            self._sigma, self._mu = self._first_guess
            self._best_sigma, self.mu = self._sigma, self._mu
        else:
            self._restore(records)
        embed = self._embedding.impurities if self.iterations else self._embedding.first_impurities
        self._models = embed(self._sigma, self._mu)

    @property
    def _first_guess(self) -> tuple[Array, float]:
        return self._embedding.first_guess

    @property
    def _scales(self) -> Scales:
        return Scales(self._scale, self._scale)

    def models(self) -> list[Model]:
        """The impurities to solve next."""
        return self._models

    def final_models(self) -> list[Model]:
        """The best estimate of the self-consistent ones. Within the noise it rests on several iterations."""
        return self._embedding.impurities(self._best_sigma, self.mu)

    @property
    def _noisy(self) -> bool:
        return not self.iterations or self.iterations[-1].noise > 0

    @property
    def converged(self) -> bool:
        return not self.unmet

    @property
    def unmet(self) -> str:
        """The first condition of convergence that fails, with the number that is too large. Empty if all hold."""
        if not self.iterations:
            return "no iteration has ended"
        if len(self.iterations) == self._forced:
            return "the only iteration had the starting field"
        last, tolerance = self.iterations[-1], self._case.dmft.tolerance
        if unrest := self._unrest_of_mu:
            return unrest
        if not self._noisy:
            limit = tolerance or EXACT_TOLERANCE
            return _excess("the residual of Sigma", last.residual, limit) or _excess(
                "the step that mixing gives Sigma", last.step, limit
            )
        if len(settled := self._settled) < SETTLED_ITERATIONS:
            if not settled:
                return _excess("the residual of Sigma", last.residual, QUIET_FACTOR * last.noise, "what noise explains")
            return f"only {len(settled)} of the {SETTLED_ITERATIONS} iterations needed have settled within the noise"
        # A drift hides in the noise of each iteration, but not in that of their mean.
        drift = self._norm(last)(_mean(settled, [past.sigma - past.sigma_in for past in settled]))
        mismatch = _mean(settled, [past.density_residual / past.density_noise for past in settled])
        allowed = max(DRIFT_FACTOR, (tolerance or 0) / self.noise)
        return (
            _excess("the mean residual of Sigma", drift, allowed * self.noise, "what noise explains")
            or _excess(
                "the difference between the densities of impurity and lattice",
                np.sqrt(np.mean(mismatch**2)) * last.density_noise,
                allowed * last.density_noise,
                "what noise explains",
            )
            or self._excess_of_noise(self.noise)
        )

    def _excess_of_noise(self, noise: float) -> str:
        return _excess("the noise of Sigma", noise, max(self._noise_limit, EXACT_TOLERANCE))

    @property
    def _unrest_of_mu(self) -> str:
        if bool(self._gaps[-1]) != any(self._gaps[-2:-1]):
            return "only one of the last two iterations has found a gap"
        if self.gap and (move := abs(self._mu - self.iterations[-1].mu)):
            return f"mu has just moved by {move:.1e}, to the middle of the gap"
        return ""

    @property
    def mu_error_in_gap(self) -> float:
        """How far a mu that is held in a gap may be from its middle. Particle-hole symmetry makes it exact."""
        if not (gap := self.gap) or self._is_symmetric(last := self.iterations[-1]):
            return 0.0
        return float(np.hypot(gap.error, last.mu - gap.middle))

    def _is_symmetric(self, iteration: Iteration) -> bool:
        return iteration.is_particle_hole_symmetric(self._first_guess[1], self._blocks)

    @property
    def _recent_gaps(self) -> list[Gap]:
        """Those of the last iterations, back to one that had none."""
        return [gap for gap in takewhile(bool, reversed(self._gaps)) if gap][::-1]

    @property
    def gap(self) -> Gap | None:
        """The gap in whose middle mu is held. Only a case that gives the filling has one."""
        return pooled(gaps) if (gaps := self._recent_gaps) else None

    @property
    def _comparable(self) -> list[Iteration]:
        """The iterations that may be combined. In a gap each mu is a problem of its own, with another Sigma."""
        found = [(index, gap) for index, gap in enumerate(self._gaps) if gap]
        unforced = self._forced if len(self.iterations) > self._forced else 0
        if not found:
            return self.iterations[unforced:]
        (last_in_gap, gap), mu = found[-1], self.iterations[-1].mu
        elsewhere = [abs(past.mu - mu) > SAME_MU * gap.width for past in self.iterations[: last_in_gap + 1]]
        return self.iterations[max(unforced, np.flatnonzero(elsewhere).max(initial=-1) + 1) :]

    @property
    def _settled(self) -> list[Iteration]:
        """The later half of the iterations since the residual reached the noise. The earlier half ends the approach."""
        iterations = self._comparable
        first = next((index for index, past in enumerate(iterations) if past.is_quiet), len(iterations))
        return iterations[(first + len(iterations)) // 2 :]

    @property
    def noise(self) -> float:
        """That of the self-energy which makes the final bath."""
        averaged = self._settled or self.iterations[-1:]
        if not averaged or not self._noisy:
            return 0.0
        return float(sum(max(past.noise, EXACT_TOLERANCE) ** -2 for past in averaged) ** -0.5)

    def _norm(self, iteration: Iteration) -> Norm:
        return Norm(self._frequencies.nu, iteration.green, self._scales, self._blocks)

    @property
    def _noise_limit(self) -> float:
        return self._case.dmft.tolerance or NOISE_LIMIT * self._scale

    @property
    def max_iterations(self) -> int:
        return self._case.dmft.iterations or self._reopened_at + (NOISY_ITERATIONS if self._noisy else EXACT_ITERATIONS)

    def reopen(self) -> None:
        """Allow as many iterations again, unless the case sets their number."""
        self._reopened_at = len(self.iterations)

    @property
    def hartree(self) -> list[Array]:
        """The limits at high frequency of the self-energies that make the final baths."""
        return self._blocks.split(self._best_sigma[-1])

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
        wanted = last.effort * (4 / max(last.residual / last.noise, last.density_mismatch, 1)) ** 2
        return float(np.clip(wanted, last.effort, max(most, last.effort)))

    def update(self, results: Sequence[Result], solved: Sequence[Model] | None = None) -> str:
        """Take the solutions of `models()`, or of `solved` if those stood in for them. Returns a line for the log."""
        latest = self._iteration(results, solved)
        norm = self._norm(latest)
        gap = self._wide_gap(latest)
        self.iterations.append(latest)
        self._gaps.append(gap if float(self._embedding.target or 0).is_integer() else None)
        following, mu, remarks = self._next_input(self._mixed(norm), latest)
        self.iterations[-1] = replace(latest, step=norm(following - self._sigma))
        self._go_to(following, mu)
        self._best_sigma, self.mu, self._warnings = self._sigma, self._mu, remarks
        if len(settled := self._settled) > 1 and not (self.gap and mu != latest.mu):
            mean = self._embedding.project(_mean(settled, [past.sigma for past in settled]))
            self._best_sigma, self.mu, self._warnings = self._next_input(mean, latest)
        if gap:
            self._warnings = [*self._warnings, *self._doubts_in_gap(latest)]
        return "; ".join([self._log_line(), *dict.fromkeys(remarks + self._warnings * self.finished)])

    def _go_to(self, sigma: Array, mu: float) -> None:
        self._sigma, self._mu, self._models = sigma, mu, self._embedding.impurities(sigma, mu)

    def _electrons(self, latest: Iteration) -> float:
        """In the cell: those of the impurities, and of the lattice in the other bands."""
        counts = self._embedding.multiplicities
        if not self._case.crystal.cell.uncorrelated:
            return float(latest.density @ counts)
        return float(self._embedding.filling(latest.sigma_in, latest.mu)[0] + latest.density_residual @ counts)

    def _wide_gap(self, latest: Iteration) -> Gap | None:
        """A gap of the latest solution, if the filling is the one asked for wherever mu lies in it."""
        filling = self._embedding.target
        if filling is None or abs(filling - round(filling)) > PLATEAU_TOLERANCE:
            return None
        noise = latest.density_error @ self._embedding.multiplicities
        if abs(self._electrons(latest) - filling) > PLATEAU_TOLERANCE + 3 * noise:
            return None
        gap = self._embedding.gap(latest.sigma, latest.sigma_error, latest.mu, self._scale)
        return gap if gap and self._case.beta * gap.width > (KEPT_GAP if self.gap else WIDE_GAP) else None

    def _doubts_in_gap(self, latest: Iteration) -> list[str]:
        filling, noise = self._embedding.target or 0.0, latest.density_noise * self._embedding.multiplicities.sum()
        if not self.gap and latest.noise and abs(filling - round(filling)) < 3 * noise:
            return [
                f"the filling is {abs(filling - round(filling)):.1e} from that of an insulator, which is too little to "
                "resolve, so mu is arbitrary within the gap. Give mu, or a whole filling"
            ]
        if self.gap and abs((electrons := self._electrons(latest)) - filling) > PLATEAU_TOLERANCE / 10 + 3 * noise:
            return [f"with mu in the middle of the gap the filling is {electrons:.5f}, not {filling:g}"]
        return []

    def _next_input(
        self, sigma: Array, latest: Iteration, *, moves_in_gap: bool = True
    ) -> tuple[Array, float, list[str]]:
        """A causal self-energy and its mu, and what went wrong on the way to them."""
        remarks = []
        if not self._is_causal(sigma):
            sigma = self._embedding.project(self._blocks.each(partial(made_causal, nu=self._frequencies.nu), sigma))
            mend = "Sample for longer" if self._noisy and self._case.dmft.mixing <= 1 else "Lower [dmft] mixing"
            remarks.append(f"the mixed self-energy was not causal, and Im Sigma was given the right sign. {mend}")
        if (target := self._embedding.target) is None or (self.gap and not moves_in_gap):
            return sigma, self._mu, remarks
        if gaps := self._recent_gaps:
            held = [past.mu for past in self.iterations[-len(gaps) :]]
            moves = int(np.count_nonzero(np.diff(held)))
            first, symmetric = self.iterations[0], self._first_guess[1]
            may_be_symmetric = not first.noise or self._is_symmetric(first)
            return sigma, mu_in_gap(gaps, self._mu, symmetric if may_be_symmetric else np.inf, moves), remarks
        guess = self._mu + self._embedding.mean_shift(sigma[0] - self._sigma[0])
        # A search far below the noise would only cost more k sums.
        tolerance = 0.1 * latest.density_noise if latest.noise else 0.0
        mu = self._embedding.chemical_potential(sigma, guess, tolerance)
        filling = self._embedding.filling(sigma, mu)[0]
        if not abs(filling - target) <= max(tolerance, DENSITY_FLOOR):
            remarks.append(
                f"the search for mu failed: the lattice has a filling of {filling:.5f}, not {target:g}. "
                "Raise [lattice] k_points, or give mu"
            )
        return sigma, mu, remarks

    def _is_causal(self, sigma: Array) -> bool:
        return all(is_causal(block, self._frequencies.nu) for block in self._blocks.split(sigma))

    def _iteration(self, results: Sequence[Result], solved: Sequence[Model] | None) -> Iteration:
        asked = Input(self._models, self._sigma, self._mu, self.effort)
        return read_iteration(results, asked, solved, self._embedding, self._case.measure.green.fermionic, self._scales)

    def _mixed(self, norm: Norm) -> Array:
        options, latest = self._case.dmft, self.iterations[-1]
        # Within the noise Anderson's method would average, and so lag behind a slow drift. Plain steps do not.
        history = [latest] if latest.is_quiet else self._comparable[-options.history - 1 :]
        proposals = np.array([past.sigma_in + options.mixing * (past.sigma - past.sigma_in) for past in history])
        # The densities show a slow drift long after it has sunk into the noise of Sigma. Each counts by its precision.
        weight = latest.noise / latest.density_noise
        vectors = np.array([norm.vector(past.sigma - past.sigma_in) for past in history])
        densities = np.array([past.density_residual for past in history]) * weight / np.sqrt(len(latest.density))
        residuals = np.hstack([vectors, densities])
        noises = np.array([np.hypot(norm(past.sigma_error), weight * past.density_noise) for past in history])
        # A step is tried again without the oldest iteration if it leaves the causal functions, or if it goes against
        # a clear residual: that is the way to an unstable solution.
        for oldest in range(len(history)):
            coefficients = anderson_coefficients(residuals[oldest:], noises[oldest:])
            mixed = np.tensordot(coefficients, proposals[oldest:], axes=1)
            backwards = norm.vector(mixed - self._sigma) @ vectors[-1] < 0 and latest.residual > 4 * latest.noise
            if self._is_causal(mixed) and not backwards:
                break
        return self._embedding.project(mixed)

    def _log_line(self) -> str:
        last, cell = self.iterations[-1], self._case.crystal.cell
        line = f"DMFT iteration {len(self.iterations)}: mu {last.mu:.5f}, "
        if self._case.sites is None:
            line += f"filling {last.density.sum():.5f}, "
        else:
            up, down = np.transpose([last.density[rows].reshape(-1, 2).sum(axis=0) for rows in self._blocks.rows])
            line += f"electrons on site {', '.join(str(sites[0]) for sites in cell.members)}: {_listed(up + down)}, "
            line += f"<S_z> {_listed((up - down) / 2)}, " * bool((up != down).any())
        line += f"Sigma(nu_0) {self._blocks.diagonal(last.sigma[0]).mean():.5f}, residual {last.residual:.1e}"
        if last.noise:
            line += f", noise {last.noise:.1e}, densities {last.density_mismatch:.1f} sigmas off"
        if gap := self.gap:
            line += f", in a gap from {gap.lower:.4g} to {gap.upper:.4g}"
        if self.converged:
            return f"{line}; converged"
        return (
            f"{line}; NOT CONVERGED, and this was the last iteration allowed: {self.unmet}" if self.finished else line
        )

    def records(self) -> DmftRecord:
        records: DmftRecord = {
            "converged": int(self.converged),
            "mu": self.mu,
            "sigma": self._best_sigma,
            "noise": self.noise,
            "next": {"mu": self._mu, "sigma": self._sigma},
            "frequencies": self._frequencies.indices,
            "lattice": cast(Lattice, self._case.lattice).records(),
            "iterations": cast(IterationColumns, to_columns(Iteration, self.iterations)),
            "gaps": np.array([gap or (0.0, 0.0, 0.0) for gap in self._gaps]).reshape(-1, 3),
            "unmet": self.unmet,
            "reopened_at": self._reopened_at,
            "warnings": "\n".join(self._warnings),
        }
        if gap := self.gap:
            records["gap"] = {"lower": gap.lower, "upper": gap.upper, "error": gap.error}
        return records

    def result_records(self) -> list[ResultRecords]:
        """What the result of each impurity keeps of the loop."""
        whole, cell = self.records(), self._case.sites and to_record(self._case.sites.cell)
        shared: ResultRecords = {"cell": cell} if cell else {}
        return [shared | {"dmft": self._blocks.part_of(whole, index)} for index in range(self._case.impurities)]

    def _restore(self, records: DmftRecord) -> None:
        if not np.array_equal(records["frequencies"], self._frequencies.indices):
            raise InputError(
                f"{self._case.path or 'case'}: the stored DMFT loop has another box for G. "
                "Restore [measure], or start afresh"
            )
        self._best_sigma, self.mu = records["sigma"], float(records["mu"])
        self._sigma, self._mu = records["next"]["sigma"], float(records["next"]["mu"])
        self.iterations = from_columns(Iteration, records["iterations"])
        gaps = records.get("gaps", np.zeros((len(self.iterations), 3)))
        self._gaps = [Gap(*row) if any(row) else None for row in gaps.tolist()]
        self._reopened_at = records.get("reopened_at", 0)
        self._warnings = records.get("warnings", "").splitlines()
