from contextlib import contextmanager

import pytest

from crossbook_common.domain import placeholders
from crossbook_common.values.errors import Refusal


@contextmanager
def refusal(reason, saying="", assets=()):
    """Expect a Refusal. With `assets`, its message is read in whole units."""
    with pytest.raises(Refusal) as caught:
        yield
    assert caught.value.reason.name == reason, caught.value.message
    message, by_denom = caught.value.message, {asset.denom: asset for asset in assets}
    assert saying in (
        placeholders.in_whole_units(message, by_denom) if assets else placeholders.in_atoms(message)
    )
