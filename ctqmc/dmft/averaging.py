"""The last part of a noisy loop: many short iterations, called sweeps, whose mean is the final bath.

Their scatter is the noise of the loop, with all that a slow convergence makes of it. The measurement takes it on by
giving each bin a bath of its own; see `postproc/data/baths.py`. Here a bath is an array [point, row, j] of
blocks: Delta at the loop's frequencies, and last mu times the unit matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated

import numpy as np

from ..case import Case
from ..impurity.model import Model
from ..impurity.model_records import model_records
from ..postproc.base.arrays import Array, Tree
from ..postproc.base.stored import Key, from_record, to_record
from ..postproc.data.baths import with_baths
from ..postproc.data.correlators import Correlators
from ..postproc.data.records import DmftRecord
from .embedding import NOISY_PRECISION
from .loop import DRIFT_FACTOR, DmftLoop
from .mixing import Scales
from .series import DIRECTIONS, as_offset, longest_memory, series_mean

if TYPE_CHECKING:
    from ..postproc.result import Result

# The usual give each batch 4 sweeps. More would be shorter, and the loop is linear only in a small noise: 150 sweeps
# of 1e5 steps have shifted Sigma of SrVO3 by three errors. A loop with a long memory goes on, up to the most.
FEWEST_SWEEPS, USUAL_SWEEPS, MOST_SWEEPS = 24, 64, 128
USABLE_SWEEPS = 6  # if time runs out. An error from that many is uncertain by a third
LEFT_OUT = 1 / 16  # of the sweeps, at the start
# Of the energy scale. Sweeps with more are made longer, even if they are then fewer. Next to the Mott transition, this
# much noise shifts the mean of the sweeps by about a third of its error.
GROSS_NOISE = 0.03
RUNAWAY = 5.0  # a residual of this many times its noise is no noise
MEMORIES_NEEDED = 4  # sweeps over the memory of the loop, below which the error of their mean may be far too small
MEMORIES_WANTED = 12  # likewise. In linear loops with memories of 3 to 8, that halves the runs that are off by 3 errors
# Of its width: the most that mu of a bin is moved in a gap. G then changes by 6 %, and to second order by 0.4 %.
FARTHEST_IN_GAP = 0.03
# Of Delta(nu_0). Short runs of SrVO3 whose bins' baths lay farther out than this were off by 1 to 2 error bars.
FAR_BATHS = 0.25
_SETTLING_ITERATIONS = 2  # which are the later ones of three within the noise
# In a gap of width W, mu remembers about this times exp(beta W / 2) sweeps: so few carriers are there to pull it back.
_MEMORY_IN_GAP = 0.1
MENDED_SHARE = 1 / 8  # of the sweeps may need a mend without a warning


@dataclass
class Sweeps:
    """A round of averaging that is under way."""

    baths: Annotated[Array, Key("baths")]  # [sweep, ...]: what went in, and last what is being solved
    sigma_sum: Annotated[Array, Key("sigma_sum")]
    residual: Annotated[Array, Key("residual")]  # of the last sweep
    residual_sum: Annotated[Array, Key("residual_sum")]
    mixing: Annotated[float, Key("mixing")]
    variance_sum: Annotated[float, Key("variance_sum")] = 0.0
    remarks: Annotated[str, Key("remarks")] = ""  # one a line, as often as they were made


@dataclass
class MeanBath:
    """What the finished rounds have found."""

    bath: Annotated[Array, Key("bath")]
    offsets: Annotated[Array, Key("offsets")]  # [direction, ...]
    weight: Annotated[float, Key("weight")]  # the inverse square of the noise of the mean Sigma, at fixed bath
    sweeps: Annotated[int, Key("sweeps")]
    memory: Annotated[float, Key("memory")]
    drift: Annotated[float, Key("drift")]  # the mean residual of the last round, over its noise
    # What the bins hold from before the last round: their norms as [impurity, bin], and their baths times these.
    earlier_norm: Annotated[Array, Key("earlier_norm")] = field(default_factory=lambda: np.zeros(2 * DIRECTIONS))
    earlier_sums: Annotated[Array, Key("earlier_sums")] = field(default_factory=lambda: np.zeros(()))


class AveragedLoop(DmftLoop):
    """After the iterations: `start_round`, `sweep` with the solutions of `models()`, `end_round`; then measure on
    `bin_models()`. More rounds may follow."""

    _PRECISION = NOISY_PRECISION

    def __init__(self, case: Case, records: DmftRecord | None = None, averaging: Tree | None = None) -> None:
        super().__init__(case, records)
        stored = {name: part for name, part in (averaging or {}).items() if isinstance(part, dict)}
        self._round = from_record(Sweeps, stored["round"]) if "round" in stored else None
        self._mean = from_record(MeanBath, stored["mean"]) if "mean" in stored else None

    @property
    def _scales(self) -> Scales:
        """The bath feels Sigma through the hopping times G. Far more than that could not be sampled in an insulator."""
        return Scales(self._scale, self._case.crystal.bandwidth + np.pi / self._case.beta)

    def is_too_noisy(self, results: Sequence[Result]) -> bool:
        """For an iteration. Such a self-energy would throw the loop far off, and pass for settled."""
        return self._iteration(results, None).noise > 2 * GROSS_NOISE * self._scale

    def averaging_records(self) -> Tree:
        return {name: to_record(part) for name, part in (("round", self._round), ("mean", self._mean)) if part}

    @property
    def sweeps(self) -> int | None:
        """Those of the present round; None if there is none."""
        return len(self._round.baths) - 1 if self._round else None

    @property
    def needs_more_sweeps(self) -> bool:
        """For the tolerance, or to know the error of their mean."""
        if self._round is None or (count := len(self._round.baths) - 1) < USABLE_SWEEPS:
            return self._round is not None
        is_noisy = self._round.variance_sum > (count * self._noise_limit) ** 2
        # A short series tends to miss a long memory, which an earlier round may have found.
        memory = max(longest_memory(self._series(self._round)[1]), self._mean.memory if self._mean else 0.0)
        return is_noisy or count < MEMORIES_WANTED * memory

    def _series(self, state: Sweeps) -> tuple[Array, Array]:
        """The baths that count, and of each mu and the part of Delta that the impurities feel most."""
        baths, nu = state.baths[int(LEFT_OUT * (len(state.baths) - 1)) :], self._norm(self.iterations[-1]).nu
        low = (baths[:, : len(nu)] / nu[:, None, None]).reshape(len(baths), -1).view(float)
        return baths, np.column_stack([baths[:, -1, 0, 0].real, low])

    @property
    def has_mean(self) -> bool:
        return self._mean is not None

    @property
    def can_average(self) -> bool:
        """Whether the residual has reached the noise. The case's limit of iterations is not overrun to get further."""
        if self.has_mean or self.converged:
            return self._noisy
        return bool(self._settled) and not self.is_at_limit and not self._unrest_of_mu

    @property
    def is_settling(self) -> bool:
        """Whether sweeps may take over already. Unlike further iterations, they all count towards the final bath."""
        return self.can_average and len(self._settled) >= _SETTLING_ITERATIONS

    @property
    def is_at_limit(self) -> bool:
        return len(self.iterations) >= (self._case.dmft.iterations or np.inf)

    def reopen(self) -> None:
        """The bins are emptied too."""
        super().reopen()
        if mean := self._mean:
            self._mean = MeanBath(mean.bath, mean.offsets, mean.weight, mean.sweeps, mean.memory, mean.drift)

    def start_round(self) -> None:
        self._go_to(self._best_sigma, self.mu)
        self._round = self._new_round(self._case.dmft.mixing)

    def _new_round(self, mixing: float) -> Sweeps:
        nothing = np.zeros_like(self._sigma)
        return Sweeps(self._embedding.bath(self._sigma, self._mu)[None], nothing, nothing, nothing, mixing)

    def sweep(self, results: Sequence[Result], *, may_refuse: bool) -> bool:
        """Take the solutions of `models()`. False if they are too noisy, and have to be sampled for longer."""
        assert self._round is not None
        state, latest = self._round, self._iteration(results, None)
        # Their mean has to meet the tolerance, with some room for chance.
        limit = min(GROSS_NOISE * self._scale, self._noise_limit * np.sqrt(USUAL_SWEEPS))
        if may_refuse and state.variance_sum + latest.noise**2 > limit**2 * len(state.baths):
            return False
        residual, norm = latest.sigma - self._sigma, self._norm(latest)
        # Plain steps can overshoot and grow, where Anderson's did not.
        swings = norm.vector(residual) @ norm.vector(state.residual) < -((RUNAWAY * latest.noise) ** 2)
        mixing = state.mixing / 2 if swings else state.mixing
        sigma, mu, remarks = self._next_input(self._sigma + mixing * residual, latest, moves_in_gap=False)
        self._go_to(sigma, mu)
        if swings:
            self._round = self._new_round(mixing)
        else:
            state.baths = np.concatenate([state.baths, self._embedding.bath(sigma, mu)[None]])
            state.sigma_sum, state.residual = state.sigma_sum + sigma, residual
            state.residual_sum = state.residual_sum + residual
            state.variance_sum += latest.noise**2
            state.remarks += "".join(f"{remark}\n" for remark in remarks)
        return True

    def end_round(self, measured_norm: Array) -> str:
        """`measured_norm` is [impurity, bin], of all that was sampled on `bin_models()`. Returns a line for the log."""
        assert self._round is not None
        state, self._round = self._round, None
        if (count := len(state.baths) - 1) < USABLE_SWEEPS:
            return "there was no time to average the DMFT loop"
        found = series_mean(*self._series(state))
        drift = self._norm(self.iterations[-1])(state.residual_sum) / np.sqrt(state.variance_sum)
        mean = MeanBath(found.mean, found.offsets, count**2 / state.variance_sum, count, found.memory, drift)
        share = 1.0
        if old := self._mean:
            share = mean.weight / (mean.weight + old.weight)
            mean = MeanBath(
                old.bath + share * (mean.bath - old.bath),
                old.offsets + share * (mean.offsets - old.offsets),
                mean.weight + old.weight,
                mean.sweeps + old.sweeps,
                old.memory + share * (mean.memory - old.memory),
                drift,
                measured_norm,
                self._bath_sums(measured_norm),
            )
        self._mean, self.mu = mean, float(mean.bath[-1, 0, 0].real)
        self._best_sigma = self._best_sigma + share * (state.sigma_sum / count - self._best_sigma)
        vars(self).pop("_stray_of_mu", None)
        remarks = state.remarks.splitlines()
        self._warnings = [line for line in dict.fromkeys(remarks) if remarks.count(line) > MENDED_SHARE * count]
        self._warnings += self._doubts_in_gap(self.iterations[-1]) if self._wide_gap(self.iterations[-1]) else []
        if self.mu_error_in_gap > self._covered_in_gap:
            self._warnings.append(
                f"mu may be {self.mu_error_in_gap:.2g} from the middle of the gap, and other errors cover only "
                f"{self._covered_in_gap:.2g} of that. Values hold at this mu; to compare runs, give them the same"
            )
        if (stray := self._stray_of_mu) > np.linalg.norm(mean.offsets[:, -1, 0, 0]) / (2 * DIRECTIONS):
            self._warnings.append(
                f"the lattice has a narrow gap, where the filling hardly fixes mu. It may be {stray:.2g} from where "
                "a far longer run would take it. Other errors hold at this mu; to compare runs, give them the same"
            )
        if not self.gap and np.linalg.norm(mean.offsets[:, 0]) > FAR_BATHS * np.sqrt(DIRECTIONS) * np.linalg.norm(
            mean.bath[0]
        ):
            self._warnings.append("the noise is so large that it may shift values by 1 or 2 error bars. Run for longer")
        if mean.sweeps < MEMORIES_NEEDED * mean.memory:
            self._warnings.append(
                f"the loop remembers {mean.memory:.0f} of its {mean.sweeps} sweeps or more, so its noise may be larger "
                "than the errors say. Resume for longer, or merge several runs"
            )
        line = f"DMFT averaged over {count} sweeps, with a memory of {found.memory:.1f}: mu {self.mu:.5f}"
        return "; ".join([line, *self._warnings])

    @cached_property
    def _stray_of_mu(self) -> float:
        """How far mu may still have to go, in a gap that was too narrow or too noisy for the iterations to hold it in.

        It wanders there like a random walk, which a short series cannot tell from a short memory.
        """
        filling, last = self._embedding.target, self.iterations[-1]
        if not self._mean or self.gap or filling is None or not filling.is_integer() or self._is_symmetric(last):
            return 0.0
        error = last.sigma_error * self._mean.weight**-0.5 / last.noise
        if not (gap := self._embedding.gap(self._best_sigma, error, self.mu, self._scale)):
            return 0.0
        beta = self._case.beta
        unrelaxed = np.exp(-self._mean.sweeps / _MEMORY_IN_GAP * np.exp(-beta * gap.width / 2))
        # The distance already holds the noise of the middle. Bands of unequal weight move the right mu by about T / 2.
        return float(unrelaxed * np.hypot(self.mu - gap.middle, 0.5 / beta))

    @property
    def unmet(self) -> str:
        """Sweeps whose mean residual is noise complete what the iterations left undone."""
        if not (unmet := super().unmet) or not self._mean:
            return unmet
        if self._mean.drift > DRIFT_FACTOR:
            return f"the sweeps still drift: their mean residual is {self._mean.drift:.1f} times its noise"
        return self._excess_of_noise(self._mean.weight**-0.5)

    def final_models(self) -> list[Model]:
        return self._embedding.with_bath(self._mean.bath) if self._mean else super().final_models()

    @property
    def _covered_in_gap(self) -> float:
        """The part of the error of mu that the bins carry."""
        return (
            min(self.mu_error_in_gap, FARTHEST_IN_GAP * self.gap.width / float(as_offset(np.ones(()))))
            if self.gap
            else 0.0
        )

    def _bin_baths(self) -> Array:
        assert self._mean is not None
        offsets = self._mean.offsets.copy()
        offsets[:, -1] += as_offset(self._covered_in_gap * self._blocks.unit)
        return np.asarray(self._mean.bath + np.stack([offsets, -offsets], axis=1).reshape(-1, *offsets.shape[1:]))

    def bin_models(self) -> list[list[Model]]:
        """[bin][impurity]: what to measure on. It is empty if there are only the `final_models()`."""
        return [self._embedding.with_bath(bath) for bath in self._bin_baths()] if self._mean else []

    def _by_row(self, norms: Array) -> Array:
        """From [impurity, bin] to factors of the bins' baths."""
        return np.repeat(norms.T, self._blocks.sizes, axis=1)[:, None, :, None]

    def _bath_sums(self, norms: Array) -> Array:
        assert self._mean is not None
        return np.asarray(self._mean.earlier_sums + self._by_row(norms - self._mean.earlier_norm) * self._bin_baths())

    def on_their_baths(self, measured: list[Correlators], norms: Array, kept: Array) -> list[Correlators]:
        """Tell correlators the baths that they were measured on. `norms` are of all bins; they hold those `kept`."""
        sums, weights = self._bath_sums(norms)[kept], self._by_row(norms)[kept]
        mean, baths = sums.sum(axis=0) / weights.sum(axis=0), sums / np.where(weights, weights, 1)
        if not self._bin_baths()[:, -1].std(axis=0).round(12).any():
            mean[-1] = self._bin_baths()[0, -1]  # a mu that is fixed keeps its last digit
        found = []
        each = self._embedding.with_bath(mean), self._blocks.split(baths), self._blocks.split((baths - mean)[:, -1])
        for correlators, records, model, own, shifts in zip(measured, self.result_records(), *each, strict=True):
            records["dmft"]["mu"] = float(mean[-1, 0, 0].real)
            moved = with_baths(on_model(correlators, model), model.levels - shifts, own)
            found.append(replace(moved, records=moved.records | records))
        return found

    def records(self) -> DmftRecord:
        records = super().records()
        if self._mean:
            records |= {"sweeps": self._mean.sweeps, "memory": self._mean.memory, "noise": self._mean.weight**-0.5}
            uncovered = np.sqrt(self.mu_error_in_gap**2 - self._covered_in_gap**2)
            records["uncovered_mu_error"] = float(uncovered if self.gap else self._stray_of_mu)
        return records


def on_model(correlators: Correlators, model: Model) -> Correlators:
    assert correlators.hybridization is not None
    return replace(
        correlators,
        levels=model.levels,
        hybridization=model.bath.delta_iw(np.arange(len(correlators.hybridization))),
        records={**correlators.records, "model": model_records(model)},
    )
