"""What an account's policy and its terms share: how they are kept as JSON."""

import json
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import msgspec

# written ones, zeros included; a tolerance must still fit NUMERIC and an evidence pack
MAX_DECIMALS = 100


class StoredSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    def __post_init__(self) -> None:
        for name, amount in self.amounts():
            exponent = amount.as_tuple().exponent
            if not isinstance(exponent, int) or exponent < -MAX_DECIMALS:
                raise ValueError(f"{name} must be a number of at most {MAX_DECIMALS} decimals")

    def amounts(self) -> Iterator[tuple[str, Decimal]]:
        return (
            (name, value)
            for name, value in msgspec.structs.asdict(self).items()
            if isinstance(value, Decimal)
        )

    def as_json(self) -> dict[str, Any]:
        """Amounts are plain text, where msgspec would write 0.00000001 as 1E-8."""
        values = msgspec.to_builtins(self, builtin_types=[Decimal])
        return dict(json.loads(json.dumps(values, default="{:f}".format)))
