"""Everything that Kraken holds for one firm, and the directory of all firms' keys."""

from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal

from kraken_gateway.sandbox.faults import Line
from kraken_gateway.sandbox.model.basics import Ids
from kraken_gateway.sandbox.model.batches import Settlement
from kraken_gateway.sandbox.model.behaviour import Behaviour
from kraken_gateway.sandbox.model.earn import Strategy
from kraken_gateway.sandbox.model.futures import Futures
from kraken_gateway.sandbox.model.keys import TIERS, Counter, Key, Lockout
from kraken_gateway.sandbox.model.orders import Engine
from kraken_gateway.sandbox.model.prime_trades import Blotter
from kraken_gateway.sandbox.model.wallet import Account, Wallet
from kraken_gateway.sandbox.model.world import World


@dataclass
class Export:
    id: str
    wallet: Wallet
    report: str
    description: str
    format: str
    start: int
    end: int
    created_at: Decimal
    ready_at: Decimal


@dataclass
class ApiUserKey:
    key: Key
    whitelisted_ips: list[str] = field(default_factory=list)
    updated_at: int | None = None


@dataclass
class ApiUser:
    id: str
    name: str
    role: str
    status: str = "Enabled"
    keys: dict[str, ApiUserKey] = field(default_factory=dict)


class Exchange:
    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.world = World()
        self.public_line = Line()
        self.trace_ids = Ids(f"{seed}:trace")
        self.firms: list[FirmState] = []
        self.keys: dict[str, tuple[FirmState, Key]] = {}
        # for WebSocket v2, with the expiry
        self.tokens: dict[str, tuple[FirmState, Key, Decimal]] = {}
        self.strangers = Lockout()  # callers whose key was never issued


class FirmState:
    def __init__(self, exchange: Exchange, name: str, tier: str, behaviour: Behaviour) -> None:
        if tier not in TIERS:
            raise ValueError(f"tier must be one of {', '.join(TIERS)}, not {tier!r}")
        self.exchange, self.world, self.tier, self.behaviour = (
            exchange,
            exchange.world,
            tier,
            behaviour,
        )
        self.ids = Ids(f"{exchange.seed}:{len(exchange.firms)}:{name}")
        self.line = Line()
        self.lockout = Lockout()  # each firm calls from an address of its own
        self.master = Account(self.world, self.ids, name)
        self.accounts = [self.master]
        self.blotter = Blotter()
        self.settlement = Settlement(
            self.world,
            self.ids,
            behaviour,
            self.blotter,
            self.master.main,
        )
        self.engine = Engine(self.world, self.ids, behaviour, tier)
        self.futures = Futures(self.world, self.ids)
        self.futures_history_counter = Counter(100, Decimal(100) / 600)
        self.strategies: dict[str, Strategy] = {}
        self.exports: dict[str, Export] = {}
        self.api_users: dict[str, ApiUser] = {}
        # how to cut each one, and the key that opened it
        self.open_streams: dict[Callable[[], None], Key] = {}
        exchange.firms.append(self)

    def issue_key(self, service: str, account: Account | None = None) -> Key:
        counter = Counter(500, Decimal(50)) if service == "futures" else Counter(*TIERS[self.tier])
        secret = self.ids.code(40) if service == "prime_ws" else self.ids.secret(64)
        key = Key(service, self.ids.secret(42), secret, account or self.master, counter)
        self.exchange.keys[key.key] = (self, key)
        return key

    def cut_dead_streams(self) -> None:
        for cut, key in self.open_streams.items():
            if not key.works:
                cut()
