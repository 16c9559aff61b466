"""What sampling saves in its checkpoints: the tally. Later batches follow from the seed and their numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...parallel.archive import write_arrays
from ...parallel.checkpoint import SAMPLING_FOLDER, Store, open_store, saved_run
from ..identity import model_digest
from ..job import Job
from .tally import Tally

_FILE = "tally.npz"


def folder_of(job: Job) -> Path | None:
    """A closure may have had the user's folder first, unless a sampling method was named."""
    if job.options.checkpoint is None:
        return None
    return Path(job.options.checkpoint) / (SAMPLING_FOLDER if job.automatic else "")


def saved_seed(job: Job) -> int | None:
    folder = folder_of(job)
    seed = saved_run(folder).get("seed") if folder else None
    return None if seed is None else int(seed)


@contextmanager
def open_checkpoint(job: Job, tally: Tally) -> Iterator[Store | None]:
    """It fills the tally with what was saved. The runs, the budget, threads and workers are free to change."""
    folder = folder_of(job)
    if folder is None:
        yield None
        return
    run = {key: str(getattr(job.options, key)) for key in ("method", "seed", "t_end", "samples", "trajectories")}
    run |= {"model": model_digest(job.system), "use of --accuracy": str(tally.grouped)}
    with open_store(str(folder), job.options, run) as store:
        for path in store.state_paths():
            with store.in_use(), np.load(path) as saved:
                tally.sums = dict(saved)
            if "trajectories" in tally.sums:
                tally.trajectories = [tally.sums.pop("trajectories")]
        yield store


def save(store: Store, tally: Tally) -> None:
    def write(folder: Path) -> list[str]:
        kept = {"trajectories": np.concatenate(tally.trajectories)} if tally.trajectories else {}
        write_arrays(folder / _FILE, tally.sums | kept)
        return [_FILE]

    store.save({"runs": tally.runs}, write)
