"""What a day holds in store, as plain data. The defaults are a calm day."""

from dataclasses import dataclass, field, replace
from random import Random

from tests.simulation.schemes import SCHEMES

SETTLE = "SettlePrimeSettlementBatchAsset"
CREATE = "CreatePrimeSettlementBatch"
GET = "GetPrimeSettlementBatch"
LIST = "ListPrimeSettlementBatches"
STREAM = "prime_ws"
ASSETS = ("USD", "BTC", "ETH")
CALL_FAULTS = (
    "lost reply",
    "garbled reply",
    "5xx after acting",
    "error after acting",
    "dropped request",
    "5xx without acting",
    "rate limit",
)
STREAM_FAULTS = ("refused stream", "dropped stream")
# How many calls a day usually makes, and how many kill points a piece of work usually has.
READS = {GET: 4, LIST: 2, "BalanceEx": 3, "Ledgers": 2}
KILL_POINTS = {
    "ask for": 4,
    "request": 2,
    "approve": 4,
    "creating": 34,
    "paying": 34,
    "reading back": 20,
    "instructions.run": 6,
    "mirror.prime": 14,
    "mirror.ledger": 26,
    "mirror.balances": 18,
    "batches.list": 20,
    "batches.follow": 18,
    "reconcile.run": 18,
    "instructions.autopay": 8,
    "instructions.schedule": 6,
}
# How many statements a job usually runs. The stream is left out, since its socket would not stall
# with it.
STATEMENTS = {
    "creating": 60,
    "paying": 80,
    "reading back": 50,
    "mirror.ledger": 40,
    "mirror.balances": 30,
    "batches.list": 30,
    "batches.follow": 45,
    "reconcile.run": 90,
    "instructions.autopay": 30,
}
BOOK_ERRORS = ("fee", "amount", "missing", "extra")
CUT_OFF_MISHAPS = ("short halt", "long halt", "unapproved", "previous batch")
CATCH_UP_MINUTES = 10
SPOT_EVENTS = (
    "trade",
    "trade",
    "deposit",
    "slow deposit",
    "slow withdrawal",
    "failed withdrawal",
    "stray trade entry",
)


@dataclass(frozen=True)
class Plan:
    seed: int = 0
    days: int = 1
    trades: int = 4
    owes_ether: bool = False  # besides dollars
    old_entries: int = 0  # enough of them make the first read of the ledger take two pages
    # "buy" or "sell": the firm also trades shares, which go in a batch of their own
    tokenized: str = ""
    # most dollars are in a .F balance, by a move that is "booked" in the ledger, or "unbooked"
    earning: str = ""
    credit_line: bool = False

    # How Kraken behaves. A delay of 0 is over by the next call.
    locks_legs: bool = False
    stream_page_size: int = 500
    confirm_seconds: int = 0
    transfer_seconds: int = 0
    complete_seconds: int = 0

    # How the firm works. Limits are per asset.
    batch_by: str = "operator"  # or "schedule", or "elsewhere"
    auto_limits: dict[str, str] = field(default_factory=dict)
    two_approvers_above: dict[str, str] = field(default_factory=dict)
    approval_minutes: int = 240
    carelessness: float = 0  # the chance that a person acts at a bad moment
    # what becomes of a leg that cannot be proven; or "overridden", or "paid elsewhere"
    held_legs: str = "left"
    interruption: str = ""  # "halt" or "cancel", during the last reads before a payment
    # the first refusal is overridden, and a hidden trade shows once that is approved
    hasty_override: bool = False
    away_seconds: int = 0  # for this long after the cut-off, nobody is at work
    # within which a leg is due, and how long before that a warning is
    deadline_minutes: tuple[int, ...] = ()
    books: str = ""  # "right" or "wrong": the version that is uploaded before the cut-off
    book_errors: tuple[str, ...] = ()  # those of BOOK_ERRORS that the wrong version has

    # Who meddles, from the first cut-off on.
    random_acts: int = 0
    scheme: str = ""  # a key of SCHEMES

    # What goes wrong at Kraken, on the first day.
    # "amended", "cancelled", "confirmed": each befalls a trade at the last moment
    before_batch: tuple[str, ...] = ()
    after_batch: tuple[str, ...] = ()  # "amended", "cancelled"
    hidden_seconds: float = 0  # for how long after the batch one of its trades stays off the stream
    overstated: str = ""
    fees_left_out: bool = False  # of the dollar leg
    transfer_mishaps: tuple[tuple[str, str], ...] = ()  # an asset, and "failed" or "short"
    late_rows: int = 0
    late_seconds: int = 0
    stray_debit: bool = False  # after a payment, and as large
    early_debit: bool = False  # before any payment, and as large as the dollar leg
    paid_elsewhere_after: int | None = None  # seconds after the confirmation
    funded_after: int = 0  # until this long after the cut-off, the dollars are not there
    lockout_after: int | None = None
    # seconds after the cut-off, and what the firm does on Spot
    spot: tuple[tuple[int, str], ...] = ()

    # What goes wrong on our side. Counts begin at 1.
    cut_off_mishap: str = ""  # one of CUT_OFF_MISHAPS
    # seconds after the cut-off, seconds ahead, and for how long
    clock_steps: tuple[tuple[int, int, int], ...] = ()
    outage: tuple[int, ...] = ()  # seconds after the cut-off, and for how long
    # by endpoint and its nth call
    call_faults: dict[tuple[str, int], str] = field(default_factory=dict)
    # by work and its nth run: a kill point
    kills: dict[tuple[str, int], int | str] = field(default_factory=dict)
    # likewise: a statement, and seconds
    stalls: dict[tuple[str, int], tuple[int, int]] = field(default_factory=dict)
    # the chance that a job's message is dropped, and that it is repeated
    delivery_trouble: float = 0
    # the chance that a poll or a run of the checks that nothing waits for is made at once
    diligence: float = 0

    @property
    def asset_kinds(self):
        return ("currency", "tokenized_equity") if self.tokenized else ("currency",)

    @property
    def schedule(self):
        values = {
            "enabled": self.batch_by == "schedule",
            "time_zone": "UTC",
            "catch_up_minutes": CATCH_UP_MINUTES,
        }
        return values | dict(
            zip(
                ("settle_within_minutes", "warn_before_minutes"),
                self.deadline_minutes,
                strict=False,
            ),
        )


def draw(seed):
    """An ordinary day with its faults, and then one theme at most, so that no seed costs much more
    than another.
    """
    random = Random(f"theme:{seed}")
    [theme] = random.choices(list(THEMES), THEMES.values())
    return replace(_ordinary_day(seed), **_holdings(random) | _clock_steps(random) | theme(random))


def with_scheme(name):
    """A calm day, but for one human's scheme."""
    return Plan(scheme=name, **SCHEMES[name].needs)


def _holdings(random):
    return {
        "tokenized": random.choice(("buy", "sell", "sell")) if random.random() < 0.1 else "",
        "earning": random.choice(("booked", "unbooked")) if random.random() < 0.1 else "",
        "credit_line": random.random() < 0.3,
    }


def _clock_steps(random):
    def step():
        ahead = random.choice((4, 90, 90, 600, 7200)) * random.choice((1, -1))
        return random.choice((0, 3, 6, 10, 15, 40)), ahead, random.choice((2, 2, 8, 30, 200))

    return {"clock_steps": tuple(step() for _ in range(random.choices((0, 1, 2), (78, 16, 6))[0]))}


def _no_theme(random):
    return {}


def _books(random):
    errors = tuple(random.sample(BOOK_ERRORS, random.randint(1, 4)))
    return {"books": random.choice(("right", "wrong", "wrong")), "book_errors": errors}


def _random_acts(random):
    files = _books(random) if random.random() < 0.5 else {}
    return {
        "random_acts": random.choice((10, 20, 30)),
        "away_seconds": random.choice((0, 60)),
        **files,
    }


def _scheme(random):
    name = random.choice(list(SCHEMES))
    calm = {
        "days": 1,
        "paid_elsewhere_after": None,
        "confirm_seconds": 0,
        "two_approvers_above": {},
    }
    return {"scheme": name} | calm | SCHEMES[name].needs


def _deadline(random):
    return {
        "deadline_minutes": (8, random.choice((4, 30))),
        "away_seconds": random.choice((0, 540, 540)),
        "batch_by": random.choice(("schedule", "elsewhere")),
        "outage": random.choice(((), (), (30, 200), (200, 600))),
    }


def _cut_off(random):
    mishap = random.choice((*CUT_OFF_MISHAPS, ""))
    return {
        "batch_by": "schedule",
        "cut_off_mishap": mishap,
        "outage": () if mishap else (0, random.choice((300, 900))),
        "away_seconds": CATCH_UP_MINUTES * 60 + 150 if mishap in ("long halt", "unapproved") else 0,
    }


def _doubtful_leg(random):
    return random.choice(
        (
            {"hidden_seconds": float("inf"), "overstated": "USD", "hasty_override": True},
            {"early_debit": True},
            {"funded_after": 300, "credit_line": True, "hasty_override": random.random() < 0.5},
        ),
    )


THEMES = {
    _no_theme: 42,
    _books: 4,
    _random_acts: 18,
    _scheme: 16,
    _deadline: 7,
    _cut_off: 6,
    _doubtful_leg: 7,
}


def _ordinary_day(seed):
    random = Random(f"plan:{seed}")

    def sometimes(chance, *values, otherwise=None):
        return random.choice(values) if random.random() < chance else otherwise

    def some(chance, *values):
        return tuple(value for value in values if random.random() < chance)

    limits = {"USD": random.choice(("40000", "900000")), "BTC": "5", "ETH": "50"}
    return Plan(
        seed=seed,
        days=sometimes(0.04, 2, otherwise=1),
        trades=random.randint(8, 14),
        owes_ether=random.random() < 0.15,
        old_entries=sometimes(0.08, 55, otherwise=0),
        locks_legs=random.random() < 0.15,
        stream_page_size=random.choice((5, 500)),
        confirm_seconds=sometimes(0.3, 20, 400, otherwise=0),
        transfer_seconds=sometimes(0.4, 15, 100, otherwise=0),
        complete_seconds=sometimes(0.08, 30, otherwise=0),
        batch_by=random.choice(("operator", "operator", "schedule", "schedule", "elsewhere")),
        auto_limits=sometimes(0.2, limits, otherwise={}),
        two_approvers_above=sometimes(0.2, {"USD": "50000"}, otherwise={}),
        approval_minutes=sometimes(0.2, 2, otherwise=240),
        carelessness=random.choice((0, 0, 0.1, 0.3)),
        held_legs=random.choice(("left", "overridden", "paid elsewhere")),
        interruption=sometimes(0.1, "halt", "cancel", otherwise=""),
        before_batch=some(0.15, "amended", "cancelled", "confirmed"),
        after_batch=some(0.07, "amended", "cancelled"),
        hidden_seconds=sometimes(0.1, 60, 280, 500, float("inf"), otherwise=0),
        overstated=sometimes(0.12, "USD", "USD", *ASSETS, otherwise=""),
        transfer_mishaps=tuple(
            (random.choice(("USD", "USD", *ASSETS)), how)
            for how in some(0.07, "failed", "short", "failed")
        ),
        late_rows=sometimes(0.15, 1, 2, 3, otherwise=0),
        late_seconds=random.choice((40, 290, 290, 450, 900)),
        stray_debit=random.random() < 0.1,
        paid_elsewhere_after=sometimes(0.12, 0, 5, 8, 12),
        funded_after=sometimes(0.06, 100, otherwise=0),
        lockout_after=sometimes(0.08, 0, 5, 10, 15),
        call_faults=_call_faults(random),
        kills=_kills(random),
        delivery_trouble=random.choice((0, 0.1, 0.2)),
        diligence=sometimes(0.15, 0.1, 0.5, otherwise=0),
        spot=tuple(
            (random.randrange(30), what)
            for what in random.choices(SPOT_EVENTS, k=random.choice((0, 0, 0, 3)))
        ),
        stalls=_stalls(random),
    )


def _call_faults(random):
    faults = {}
    for endpoint, nth, chance in ((SETTLE, 1, 0.4), (SETTLE, 2, 0.3), (CREATE, 1, 0.12)):
        if random.random() < chance:
            faults[endpoint, nth] = random.choice(CALL_FAULTS)
    for endpoint in random.choices(list(READS), k=random.choice((0, 0, 1, 2))):
        faults[endpoint, random.randint(1, READS[endpoint])] = random.choice(CALL_FAULTS)
    if random.random() < 0.2:
        first = random.choice((1, 2, 2))
        faults |= {
            (STREAM, first + step): random.choice(STREAM_FAULTS)
            for step in range(random.choice((1, 2, 6)))
        }
    return faults


def _kills(random):
    kills = {}
    if random.random() < 0.35:
        points = (
            f"before {SETTLE}",
            f"after {SETTLE}",
            *random.sample(range(KILL_POINTS["paying"]), 2),
        )
        kills["paying", random.choice((1, 1, 2))] = random.choice(points)
    for work in random.choices(list(KILL_POINTS), k=random.choice((0, 0, 1, 2))):
        kills[work, random.choice((1, 1, 2))] = random.randrange(KILL_POINTS[work])
    return kills


def _stalls(random):
    stalls = {}
    for work in random.choices(
        [*STATEMENTS, *["reconcile.run"] * 4],
        k=random.choice((0, 1, 1, 2)),
    ):
        # Nothing can guard a payment against what happens at Kraken in the moments after its last
        # read.
        seconds = random.choice((70, 400) if work == "paying" else (8, 70, 400))
        stalls[work, random.choice((1, 1, 2))] = random.randrange(STATEMENTS[work]), seconds
    return stalls
