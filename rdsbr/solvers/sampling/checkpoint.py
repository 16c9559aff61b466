"""This module saves and restores the checkpoints of sampling.

A checkpoint holds only the tally, since later batches follow from the seed and their numbers.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...model.options import Options
from ...parallel.archive import write_arrays
from ...parallel.checkpoint import SAMPLING_FOLDER, CheckpointStore, open_store, saved_run
from ..identity import model_digest
from ..job import Job
from .tally import Tally

_FILE = "tally.npz"


def automatic_folder(options: Options) -> Path | None:
    """Return the folder for sampling that rdsbr chose, since a closure may have had the user's folder first.

    Finished runs cannot be extended, so those to a later end get a folder of their own.
    """
    if options.checkpoint is None:
        return None
    first = Path(options.checkpoint) / SAMPLING_FOLDER
    if options.t_end > float(saved_run(first).get("t_end", "inf")):
        return first.with_name(f"{SAMPLING_FOLDER}-to-{options.t_end}")
    return first


def checkpoint_folder(job: Job) -> Path | None:
    """Return the folder of the job's sampling checkpoint, or None if it writes none."""
    if job.automatic:
        return automatic_folder(job.options)
    return None if job.options.checkpoint is None else Path(job.options.checkpoint)


def saved_seed(job: Job) -> int | None:
    """Return the seed of the job's existing checkpoint, or None."""
    folder = checkpoint_folder(job)
    seed = saved_run(folder).get("seed") if folder else None
    return None if seed is None else int(seed)


@contextmanager
def open_checkpoint(job: Job, tally: Tally) -> Iterator[CheckpointStore | None]:
    """Open the job's checkpoint, if it uses one, and fill the tally with what was saved.

    The number of runs, the budget, the threads and the workers may differ from those of the saved job.
    """
    folder = checkpoint_folder(job)
    if folder is None:
        yield None
        return
    run = {key: str(getattr(job.options, key)) for key in ("method", "seed", "t_end", "samples", "trajectories")}
    run |= {"model": model_digest(job.system), "use of --accuracy": str(tally.grouped)}
    with open_store(str(folder), job.options, run) as store:
        if job.automatic and folder.name != SAMPLING_FOLDER and not store.manifest:
            job.notes.append("The checkpoint's sampled runs end too early and cannot be extended, so these are new.")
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
