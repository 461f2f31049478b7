"""All that has to be kept of one walker to go on with it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from ..postproc.base.arrays import Array, Tree
from ..postproc.base.stored import Key, from_columns, to_columns


def _none() -> Array:
    return np.zeros(0, dtype=np.int64)


@dataclass
class WalkerState:
    seed: Annotated[int, Key("seed")]
    stream: Annotated[int, Key("stream")]
    random_state: Annotated[Array, Key("random_state")]
    configuration: Array = field(default_factory=_none)  # empty: a cold start
    cpu_seconds: Annotated[float, Key("cpu_seconds")] = 0.0
    # The rest counts from the start of the present impurity problem's sampling.
    steps: Annotated[int, Key("steps")] = 0
    target: Annotated[int, Key("target")] = 0  # of a run by steps
    chunk: Annotated[int, Key("chunk")] = 0  # a stretch of steps that goes into one bin
    chunk_end: Annotated[int, Key("chunk_end")] = 0
    round_trips: Annotated[int, Key("round_trips")] = 0  # of tempering
    kept_steps: Annotated[int, Key("kept_steps")] = 0  # lately in worm spaces, far beyond their share
    discounted: Array = field(default_factory=_none)  # the classes that have kept it, each as often as it did

    @classmethod
    def start(cls, seed: int, stream: int) -> WalkerState:
        """SFC64 holds a counter, so streams from different states cannot meet within 2^64 numbers."""
        generator = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(stream,)))
        return cls(seed, stream, generator.state["state"]["state"])

    def unsampled(self) -> WalkerState:
        """The same walker, before its first measured step."""
        return replace(self, steps=0, chunk=0, chunk_end=0, round_trips=0, kept_steps=0, discounted=_none())

    def generator(self) -> np.random.SFC64:
        generator = np.random.SFC64(0)
        state = generator.state
        state["state"]["state"] = self.random_state
        generator.state = state
        return generator


def walker_records(states: list[WalkerState]) -> Tree:
    """A few long arrays, however many walkers there are."""
    records = to_columns(WalkerState, states)
    for name in ("configuration", "discounted"):
        lists = [getattr(state, name) for state in states]
        records |= {name: np.concatenate(lists), f"{name}_end": np.cumsum(list(map(len, lists)))}
    return records


def walkers_from_records(records: Tree) -> list[WalkerState]:
    zeros = np.zeros(len(np.asarray(records["seed"])), dtype=np.int64)
    # What checkpoints before version 3 lack.
    records = {"round_trips": zeros, "kept_steps": zeros, "discounted": _none(), "discounted_end": zeros, **records}
    configurations, discounted = (
        np.split(np.asarray(records[name]), np.asarray(records[f"{name}_end"])[:-1])
        for name in ("configuration", "discounted")
    )
    return [
        replace(state, configuration=configuration, discounted=classes)
        for state, configuration, classes in zip(
            from_columns(WalkerState, records), configurations, discounted, strict=True
        )
    ]
