"""All that a job holds, and a checkpoint keeps: the DMFT loop, the present impurity problem, its walkers and sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..case import Case, Measure, model_from_records, model_records
from ..model import Model
from ..parallel import World
from ..postproc import Result
from ..postproc.arrays import Records
from ..postproc.correlators import Correlators
from ..postproc.errors import InputError
from ..qmc import resources
from ..qmc.harvest import harvest
from ..qmc.pilot import choose_setting
from ..qmc.plan import Plan, Setting
from ..qmc.sampler import Sampler
from ..qmc.tracks import Track, track_records, tracks_from_records
from .identity import case_identity
from .ledger import Ledger

if TYPE_CHECKING:
    from ..dmft import DmftLoop

_ONE_PARTICLE_ONLY = (
    "the run did not get past DMFT, so the result holds only the one-particle functions of an iteration"
)


class JobState:
    """Methods are collective, unless they say otherwise. Only rank 0 has the DMFT loop and all tracks."""

    def __init__(self, case: Case, world: World, ledger: Ledger, output: Path | None) -> None:
        self._case, self._world, self._output = case, world, output
        self.ledger = ledger
        self.sampler: Sampler
        self.closing_seconds = 0.0
        self.effort = 1.0  # of the present DMFT iteration
        self._iterations = 0
        self._loop: DmftLoop | None = None
        self._tracks: list[Track] = []
        self._last_iteration: Correlators | None = None

    @property
    def phase(self) -> str:
        return f"DMFT iteration {self._iterations + 1}" if self.ledger.in_dmft else "measuring"

    def start(self, seed: int, steps: int | None, saved: Records | None, *, resumed: bool) -> None:
        world = self._world
        if world.is_root:
            self._tracks = tracks_from_records(saved["tracks"]) if saved else []
            # Walkers of ranks that have gone are kept, so that no stream is ever started twice.
            self._tracks += [Track.start(seed, stream) for stream in range(len(self._tracks), world.size)]
        self.ledger.ask_for(steps, self._tracks, world.size)
        track = world.scatter(self._tracks[: world.size])
        world.on_root(lambda: self._start_loop(saved))
        self._share_loop()
        if resumed:
            problem = world.broadcast(saved["problem"] if saved else None)
            model = model_from_records(problem["model"])
            plan = Plan(Setting(model, self._measure, problem.get("rotation"), problem.get("shift")))
        else:
            plan = self._next_plan()
        final = Plan(replace(plan.setting, measure=self._case.measure)) if self.ledger.in_dmft else plan
        on_node = world.ranks_on_this_node()
        world.on_root(lambda: resources.check_fit(final, world.size, on_node, self._output))
        self.closing_seconds = world.on_root(lambda: resources.closing_seconds(final, world.size))
        self.sampler = Sampler(plan, self._case.run, world, track, problem["tuner"] if resumed else None)
        world.on_root(lambda: self._restore_bins(saved or {}))

    def gather(self) -> None:
        """Bring the sums and the walkers to rank 0."""
        # A run by steps keeps to its blocks, and repeats the unfinished one if it is resumed.
        if not self.ledger.steps_asked:
            self.sampler.end_block()
        self.sampler.collect_bins()
        self._tracks[: self._world.size] = self._world.gather(self.sampler.track)

    def update_loop(self, say: Callable[[str], None]) -> bool | None:
        """After `gather`. Whether the loop has finished; None if the iteration has too few samples so far."""

        def update() -> bool | None:
            assert self._loop is not None
            if (correlators := harvest(self.sampler, self._tracks, self._world.size, {})) is None:
                return None
            say(self._loop.update(Result(correlators)))
            self._last_iteration = correlators
            return self._loop.finished

        finished = self._world.on_root(update)
        self._share_loop()
        return finished

    def next_problem(self) -> None:
        earlier = self.sampler
        self._tracks = [
            replace(track, configuration=track.configuration[:0], steps=0, target=0, chunk=0, chunk_end=0)
            for track in self._tracks
        ]
        track = replace(earlier.track_for_next_problem(), target=self.ledger.steps_asked)
        self.sampler = Sampler(self._next_plan(), self._case.run, self._world, track)
        self.sampler.tuner.start_from(earlier.tuner)

    def records(self, elapsed: float) -> Records:
        """On rank 0, after `gather`: the checkpoint."""
        setting = self.sampler.plan.setting
        problem = {"model": model_records(setting.model), "rotation": setting.rotation, "shift": setting.shift}
        return {
            "identity": case_identity(self._case),
            "ledger": self.ledger.records(elapsed),
            "problem": {**problem, "tuner": self.sampler.tuner.records()},
            "tracks": track_records(self._tracks),
            "bins": self.sampler.bins if any(track.steps for track in self._tracks) else None,
            "dmft": self._loop.records() if self._loop else None,
        }

    def correlators(self, elapsed: float, *, complete: bool) -> Correlators | None:
        """On rank 0, after `gather`: the best that there is so far."""
        records = {"case": self._case.text, "solver": "qmc", **({"dmft": self._loop.records()} if self._loop else {})}
        measured = harvest(self.sampler, self._tracks, self._world.size, {})
        if (found := measured or self._last_iteration) is None:
            return None
        run = found.records["run"] | {"complete": int(complete), "wall_seconds": self.ledger.earlier_seconds + elapsed}
        if measured is None or self.ledger.in_dmft:
            run |= {"complete": 0, "warnings": f"{_ONE_PARTICLE_ONLY}\n{run['warnings']}".strip()}
        return replace(found, records={**found.records, **records, "run": run})

    @property
    def samples_unconverged_bath(self) -> bool:
        """On rank 0."""
        return self._loop is not None and not self.ledger.in_dmft and not self._loop.converged

    @property
    def _measure(self) -> Measure:
        measure = self._case.measure
        if self.ledger.in_dmft:
            return replace(measure, two_leg=None, three_leg=None, four_leg=None, components=None)
        return measure

    def _start_loop(self, saved: Records | None) -> None:
        if self._case.lattice is not None:
            from ..dmft import DmftLoop

            self._loop = DmftLoop(self._case, saved["dmft"] if saved else None)

    def _share_loop(self) -> None:
        loop = self._loop
        self._iterations, self.effort = self._world.broadcast((len(loop.iterations), loop.effort) if loop else (0, 1.0))

    def _next_model(self) -> Model:
        if self._loop is None:
            return self._case.model()
        return self._loop.model() if self.ledger.in_dmft else self._loop.final_model()

    def _next_plan(self) -> Plan:
        rotate = self._case.run.rotate_basis
        return Plan(self._world.on_root(lambda: choose_setting(self._next_model(), self._measure, rotate=rotate)))

    def _restore_bins(self, saved: Records) -> None:
        if "bins" not in saved:
            return
        if saved["bins"].shape != self.sampler.bins.shape:
            raise InputError(
                f"{self._output}: the checkpoint is of a ctqmc that lays out its sums differently. "
                "Resume with that version, or start afresh with --overwrite"
            )
        self.sampler.bins = saved.pop("bins")
