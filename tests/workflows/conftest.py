from itertools import count

import pytest

from rdsbr.base import budget


@pytest.fixture
def still_clock(monkeypatch):
    """Budgets see a microsecond pass at each look. So one of seconds never ends, and one of a nanosecond is spent."""
    looks = count()
    monkeypatch.setattr(budget, "working_time", lambda: 1e-6 * next(looks))
