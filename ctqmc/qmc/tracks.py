"""All that has to be kept of one walker to go on with it."""

from __future__ import annotations

from dataclasses import dataclass, field, fields

import numpy as np

from ..postproc.arrays import Array, Records


@dataclass
class Track:
    seed: int
    stream: int
    random_state: Array
    configuration: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # empty: a cold start
    cpu_seconds: float = 0.0
    # The rest counts from the start of the present impurity problem's sampling.
    steps: int = 0
    target: int = 0  # of a run by steps
    chunk: int = 0  # a stretch of steps that goes into one bin
    chunk_end: int = 0

    @classmethod
    def start(cls, seed: int, stream: int) -> Track:
        """SFC64 holds a counter, so streams from different states cannot meet within 2^64 numbers."""
        generator = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(stream,)))
        return cls(seed, stream, generator.state["state"]["state"])

    def generator(self) -> np.random.SFC64:
        generator = np.random.SFC64(0)
        state = generator.state
        state["state"]["state"] = self.random_state
        generator.state = state
        return generator


_SCALARS = [entry.name for entry in fields(Track) if entry.name not in ("random_state", "configuration")]


def track_records(tracks: list[Track]) -> Records:
    """A few long arrays, however many walkers there are."""
    return {
        **{name: np.array([getattr(track, name) for track in tracks]) for name in _SCALARS},
        "random_state": np.array([track.random_state for track in tracks]),
        "configuration": np.concatenate([track.configuration for track in tracks]),
        "configuration_end": np.cumsum([len(track.configuration) for track in tracks]),
    }


def tracks_from_records(records: Records) -> list[Track]:
    return [
        Track(
            random_state=records["random_state"][index],
            configuration=configuration,
            **{name: records[name][index].item() for name in _SCALARS},
        )
        for index, configuration in enumerate(np.split(records["configuration"], records["configuration_end"][:-1]))
    ]
