"""What a result says of where it came from. The keys are those of the group `records` in a result file."""

from typing import NotRequired, TypedDict

from ..base.arrays import Array, Tree

# How those warnings of a run start that are about its input, not its sampling.
INPUT_WARNING = "Input: "


class BathRecord(TypedDict):
    type: str  # "discrete", "delta_tau" or "delta_iw"
    beta: float
    energies: NotRequired[Array]
    hoppings: NotRequired[Array]
    values: NotRequired[Array]


class ModelRecord(TypedDict):
    beta: float
    levels: Array
    interaction: Array
    bath: BathRecord


class RunRecord(TypedDict, total=False):
    """The statistics of the sampling. Results of other solvers have the warnings at most."""

    ranks: int
    steps: int
    cpu_seconds: float
    wall_seconds: float
    seeds: Array  # [walker]
    streams: Array
    complete: int  # 0 if the run was stopped before its end
    sign: float
    sign_error: float
    order: float
    order_error: float
    autocorrelation_steps: float
    bin_correlation: float
    rank_disagreement: float  # in standard deviations
    sectors: int  # that compete; see docs/sectors.md
    round_trips: float  # of tempering
    measure_interval: int
    uses_particle_hole: int  # 1 if the estimates are to have that symmetry, where the model has it
    shares: dict[str, float]  # of the time, by space
    acceptance: dict[str, float]  # by move
    warnings: str  # one a line


class IterationColumns(TypedDict):
    """The columns that are read outside the loop. The first axis runs over the iterations."""

    mu: Array
    sigma: Array
    sigma_error: Array
    density: Array
    density_error: Array
    residual: Array
    noise: Array


class NextIterationRecord(TypedDict):
    mu: float
    sigma: Array


class GapRecord(TypedDict):
    """The edges of the gap in whose middle mu is held, on the scale of mu, and the noise of that middle."""

    lower: float
    upper: float
    error: float


class DmftRecord(TypedDict):
    converged: int
    mu: float
    sigma: Array
    noise: float
    next: NextIterationRecord
    frequencies: Array
    lattice: Tree  # the stored fields of its class, and its `type`
    iterations: IterationColumns
    # Older files have none of the following.
    gap: NotRequired[GapRecord]
    gaps: NotRequired[Array]  # [iteration, (lower, upper, error)]; zeros where there was none
    unmet: NotRequired[str]  # the condition of convergence that fails, with its numbers
    warnings: NotRequired[str]  # on what made the final bath, one a line
    reopened_at: NotRequired[int]  # the number of iterations when a resumed run last took up the loop again
    sweeps: NotRequired[int]  # the short iterations whose mean is the final bath
    memory: NotRequired[float]  # for how many of them the loop remembers its noise
    uncovered_mu_error: NotRequired[float]  # in a gap: the part of the error of mu that the bins do not carry


class BathFitRecord(TypedDict):
    levels: int
    misfit: float


class ResultRecords(TypedDict, total=False):
    solver: str
    case: str  # the text of the case file
    orbital_names: str  # a line for each site; an empty one where they are not known
    model: ModelRecord
    run: RunRecord
    dmft: DmftRecord
    cell: Tree  # the stored fields of a `Cell`
    bath_fit: BathFitRecord
    noise_unknown: int  # 1 if the data is noisy but has no bins
