import io
from typing import Literal
from zoneinfo import ZoneInfo

from msgspec import Struct

BOOK_COLUMNS = (
    "ref",
    "trade_id",
    "order_id",
    "date",
    "time",
    "symbol",
    "side",
    "quantity",
    "price",
    "amount",
    "fee",
    "fee_asset",
)
IGNORE = "ignore"


class ReadOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What a file cannot say about itself. A wrong value raises ValueError."""

    columns: dict[str, str] = {}  # a header in the books -> one of BOOK_COLUMNS, or IGNORE
    time_zone: str = "UTC"
    date_order: Literal["dmy", "mdy"] | None = None
    decimal_mark: Literal[".", ","] | None = None
    encoding: str | None = None
    aliases: dict[str, str] = {}  # a symbol or asset in the books -> Kraken's

    def __post_init__(self) -> None:
        for header, column in self.columns.items():
            if not header.strip() or column not in (*BOOK_COLUMNS, IGNORE):
                names = ", ".join((*BOOK_COLUMNS, IGNORE))
                raise ValueError(
                    (
                        f"--column takes HEADER=NAME, not {header!r}={column!r};"
                        f" NAME is one of {names}"
                    ),
                )
        for ours, krakens in self.aliases.items():
            if not (ours.strip() and krakens.strip() and (ours + krakens).isprintable()):
                raise ValueError(
                    f"--alias takes FROM=TO, such as LUNC=LUNA, not {ours!r}={krakens!r}",
                )
        if self.date_order not in ("dmy", "mdy", None):
            raise ValueError(f"--date-order is dmy or mdy, not {self.date_order!r}")
        if self.decimal_mark not in (".", ",", None):
            raise ValueError(f"--decimal-mark is '.' or ',', not {self.decimal_mark!r}")
        _check_time_zone(self.time_zone)
        if self.encoding is not None:
            _check_encoding(self.encoding)


def _check_time_zone(name: str) -> None:
    try:
        ZoneInfo(name)
    except (LookupError, ValueError, OSError, TypeError):
        raise ValueError(
            f"--time-zone {name!r} is unknown; give a name such as Europe/London or UTC",
        ) from None


def _check_encoding(name: str) -> None:
    try:
        io.TextIOWrapper(io.BytesIO(b""), encoding=name, errors="replace").read()
    except (LookupError, ValueError):
        raise ValueError(
            f"--encoding {name!r} is unknown; give a name such as cp1252 or utf-8",
        ) from None


DEFAULT_OPTIONS = ReadOptions()
