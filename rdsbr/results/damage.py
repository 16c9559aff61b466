"""This module turns a failure to read a result into an error that says that the result is damaged."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..base.errors import InputError
from ..base.memory import is_out_of_memory


def damage_error(cause: str) -> InputError:
    """Return the error for a result that is damaged in the way that `cause` describes."""
    return InputError(f"the result is damaged: {cause}. Copy it again from its source, or run the model again.")


@contextmanager
def reporting_damage(what: str) -> Iterator[None]:
    """Report a failure to read `what` as damage. Decoders raise errors of every type on bad bytes."""
    try:
        yield
    except PermissionError as error:
        raise InputError(f"{what} cannot be read ({error.strerror}). Check its permissions.") from None
    except Exception as error:
        if isinstance(error, InputError | ImportError) or is_out_of_memory(error):
            raise
        raise damage_error(f"{what} cannot be read ({error!s:.120})") from None
