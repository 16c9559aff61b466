"""This module saves and restores the checkpoints of sampling.

A checkpoint holds only the tally, since later batches follow from the seed and their numbers.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...parallel.archive import write_arrays
from ...parallel.checkpoint import CheckpointStore, SolveIdentity, open_store
from ..identity import model_digest
from ..monitor import Attempt
from .tally import Tally

_FILE = "tally.npz"


@contextmanager
def open_checkpoint(attempt: Attempt, tally: Tally) -> Iterator[CheckpointStore | None]:
    """Open the attempt's checkpoint, if it uses one, and fill the tally with what was saved.

    The number of runs, the budget, the threads and the workers may differ from those of the saved solve.
    """
    problem, settings, monitor = attempt
    if settings.resources.checkpoint is None:
        yield None
        return
    run = {key: str(getattr(settings, key)) for key in ("method", "seed", "trajectories")}
    run |= {"t_end": str(problem.t_end), "samples": str(len(problem.times))}
    run |= {"model": model_digest(problem.system), "use of --accuracy": str(tally.grouped)}
    with open_store(settings.resources, SolveIdentity(run, problem.t_end, len(problem.times))) as store:
        if not store.saved and any("seed" in other.run for other in store.others):
            monitor.notes.append("The checkpoint's runs have another end and cannot be extended, so these are new.")
        for path in store.state_paths():
            with store.guarded_access(), np.load(path) as saved:
                tally.sums = dict(saved)
            if "trajectories" in tally.sums:
                tally.trajectories = [tally.sums.pop("trajectories")]
        yield store


def save(store: CheckpointStore, tally: Tally) -> None:
    """Write the tally as a new checkpoint."""

    def write(folder: Path) -> list[str]:
        kept = {"trajectories": np.concatenate(tally.trajectories)} if tally.trajectories else {}
        write_arrays(folder / _FILE, tally.sums | kept)
        return [_FILE]

    store.save({"runs": tally.runs}, write)
