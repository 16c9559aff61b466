"""The file that says what a checkpoint holds, and of which run."""

import hashlib
from pathlib import Path

import msgspec
import numpy as np

from ..errors import InputError
from ..formats.atomic import replacing
from ..job import Job
from ..model.operations import walk
from ..sbr.stepping import Position

FORMAT_VERSION = 1


class Manifest(msgspec.Struct):
    """`files` are in `folder`, one for each region. `times` are those of the saved samples."""

    run: dict[str, str]
    t_end: float
    samples: int
    position: Position
    folder: str
    files: list[str]
    times: list[float]


class _Envelope(msgspec.Struct):
    format_version: int
    sha256: str = ""
    manifest: msgspec.Raw = msgspec.Raw(b"null")


def write_manifest(path: Path, manifest: Manifest | None) -> None:
    """None marks a folder whose run has saved nothing yet."""
    content = msgspec.json.encode(manifest, enc_hook=float)
    envelope = _Envelope(FORMAT_VERSION, hashlib.sha256(content).hexdigest(), msgspec.Raw(content))
    with replacing(path) as temporary:
        temporary.write_bytes(msgspec.json.encode(envelope))


def read_manifest(path: Path) -> Manifest | None:
    """The message of an error continues "the checkpoint ..."."""
    try:
        envelope = msgspec.json.decode(path.read_bytes(), type=_Envelope)
        if envelope.format_version != FORMAT_VERSION:
            raise InputError(f"has format version {envelope.format_version}, which this release does not know")
        if hashlib.sha256(envelope.manifest).hexdigest() != envelope.sha256:
            raise InputError(f"is damaged ({path.name} fails its checksum)")
        return msgspec.json.decode(envelope.manifest, type=Manifest | None)
    except (OSError, msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"is damaged ({path.name}: {getattr(error, 'strerror', error)})") from None


def identify(job: Job) -> dict[str, str]:
    """All that the saved state depends on. The end time, threads, workers and regions are free to change."""
    system, digest = job.system, hashlib.sha256()
    arrays = [system.network.reactants, system.network.change, system.rates.steady, *system.hops]
    arrays += [system.start.poisson, system.start.whole, system.start.fraction]
    arrays += [system.mesh.selection, system.readout.weights]
    for rate in system.rates.timed:
        digest.update(" ".join([str(rate.reaction), *(node.op for node in walk(rate.tree))]).encode())
        arrays += [rate.factor, *(node.value for node in walk(rate.tree) if node.op == "value")]
    for array in arrays:
        # Without the last bits, in which sin and exp differ between machines.
        mantissa, exponent = np.frexp(np.asarray(array, float))
        rounded = np.ldexp(np.rint(mantissa * 2**36), exponent - 36) + 0.0
        digest.update(np.ascontiguousarray(rounded, "<f8").tobytes() + str(np.shape(array)).encode())
    keys = ("method", "tol", "radius", "self_energy", "dt", "response_from")
    return {"model": digest.hexdigest()} | {key: str(getattr(job.options, key)) for key in keys}
