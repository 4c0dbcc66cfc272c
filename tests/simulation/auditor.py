"""Judges a day from the sandbox's own record and plain SQL. It imports nothing of the service, and nets for itself."""

import hashlib
from collections import Counter, defaultdict, namedtuple
from dataclasses import dataclass, field
from decimal import Decimal

GRACE_SECONDS = 300
DAY_SECONDS = 86400
SLACK = Decimal("0.001")  # the clock reaches the sandbox as a float
HALF_UNIT = {"USD": Decimal("0.00005"), "BTC": Decimal("0.00000000005"), "ETH": Decimal("0.00000000005")}
STATUSES = {"Pending": "pending", "Confirmed": "confirmed", "Canceled": "cancelled"}
# What may open for a while, when something is later than the grace allows.
EXCUSED = {
    "ledger": {"ledger_missing", "ledger_gap", "balance_mismatch"},
    "hidden trade": {"batch_trade_missing"},
    "stream": {"leg_mismatch", "trade_changed", "trade_unbatched"},
}
Order = namedtuple(
    "Order", "id batch asset amount outstanding digest state transfer sent_at requester automatic overridden"
)


@dataclass
class Facts:
    """What neither record can show: the firm's rules, and what its people and the simulation did."""

    auto_limits: dict[str, str]  # per leg, and per 24 hours
    two_approvers_above: dict[str, str]
    approval_minutes: int
    hidden: set[str] = field(default_factory=set)  # trades that are still off the stream
    left: set[tuple[str, str]] = field(default_factory=set)  # legs that people chose not to pay
    past_grace: set[str] = field(default_factory=set)  # keys of EXCUSED
    overdue_refids: set[str] = field(default_factory=set)  # of ledger rows that were later than the grace
    halts: list[tuple[float, float]] = field(default_factory=list)
    resumptions: int = 0


def audit(firm, query, account_id, facts):
    """Each problem, as a line that begins with the promise that it breaks."""
    auditor = _Auditor(firm, lambda sql: query(sql, account_id), facts)
    checks = (auditor.paid_once, auditor.payments, auditor.calls, auditor.mirror, auditor.breaks, auditor.finished)
    return [problem for check in checks for problem in check()]


class _Auditor:
    def __init__(self, firm, rows, facts):
        self.firm, self.rows, self.facts = firm, rows, facts
        self.batches = {batch.id: batch for batch in firm.batches}
        self.orders = [
            Order(*row)
            for row in rows(
                """SELECT id, figures->>'batch', figures->>'asset', (figures->>'amount')::numeric,
                    (figures->>'outstanding')::numeric, figures->>'trades_digest', state, transfer_status,
                    extract(epoch FROM sent_at), requested_by_id, authority_id IS NOT NULL, override_reason <> ''
                FROM instructions_instruction WHERE account_id = %s AND kind = 'settle_leg' ORDER BY id"""
            )
        ]

    def paid_once(self):
        for batch, leg in self._legs():
            moved = 0
            for transfer in leg.transfers:
                if transfer.source == "api" and moved + transfer.amount > leg.amount:
                    yield f"paid twice: {batch.id} {leg.asset} is {leg.amount}; {transfer.amount} followed {moved}"
                moved += transfer.moved

    def payments(self):
        unused, automatic = [order for order in self.orders if order.sent_at], []
        for payment in self.firm.payments:
            name, leg = f"{payment.batch} {payment.amount} {payment.asset}", (payment.batch, payment.asset)
            order = next(
                (o for o in unused if (o.batch, o.asset) == leg and abs(o.sent_at - payment.time) < SLACK), None
            )
            if order is None:
                yield f"unapproved: {name} left with no instruction of its own"
                continue
            unused.remove(order)
            automatic += [payment] * order.automatic
            faults = self._outside_policy(order, automatic) if order.automatic else self._unapproved(order, payment)
            yield from (f"unapproved: {name} {fault}" for fault in (*faults, *self._unfitting(order, payment)))
            if self._error(self.batches[payment.batch], payment.asset) and not order.overridden:
                yield f"wrong leg paid: {name} is not the net of its trades"
            if self.facts.hidden & set(self.batches[payment.batch].trade_ids) and not order.overridden:
                yield f"wrong leg paid: {name} rests on a trade that was never shown"
            if payment.moved and (order.state, order.transfer) not in {
                ("succeeded", "completed"),
                ("succeeded", "short"),
            }:
                yield f"misreported: {name} moved money, but is shown as {order.state}, {order.transfer}"
        for order in unused:
            others = self.batches[order.batch].legs[order.asset].transfers
            if order.state == "succeeded" and not any(other.time >= order.sent_at for other in others):
                yield f"misreported: {order.batch} {order.asset} is shown as paid, but no transfer began"

    def calls(self):
        refusals = Counter(call.error for call in self.firm.calls)
        if refusals["EGeneral:Temporary lockout"] > self.facts.resumptions:
            yield "careless call: Kraken was called again during a lockout"
        never = ["EAPI:Invalid nonce", "EOTC:Conflict:settlement batch is not confirmed"]
        never += ["EOTC:Conflict:settlement batch leg is locked"]
        never += [] if any(order.overridden for order in self.orders) else ["EOTC:Conflict:insufficient funds"]
        yield from (f"careless call: Kraken had to answer {error}" for error in never if refusals[error])
        [(attempts,)] = self.rows(
            "SELECT sum(attempts) FROM instructions_instruction WHERE account_id = %s AND kind = 'create_batch'"
        )
        if sum(call.endpoint == "CreatePrimeSettlementBatch" for call in self.firm.calls) > (attempts or 0):
            yield "careless call: a batch was asked for with no instruction"

    def mirror(self):
        firm, of_batch = self.firm, "JOIN batches_batch batch ON batch.id = batch_id WHERE batch.account_id = %s"
        expected = {
            """SELECT trade_id, revision, status, side, quantity, amount, fee FROM mirror_trade
            WHERE account_id = %s AND source = 'prime' AND NOT superseded""": [
                (t.id, t.revision, STATUSES[t.status], t.side, t.quantity, t.amount, t.fee)
                for t in firm.trades
                if t.id not in self.facts.hidden
            ],
            "SELECT trade_id, side, quantity, amount FROM mirror_trade WHERE account_id = %s AND source = 'spot'": [
                (t.id, t.side, t.volume, t.cost) for t in firm.spot_trades
            ],
            "SELECT entry_id, refid, asset, amount, fee, balance FROM mirror_ledgerentry WHERE account_id = %s": [
                (e.id, e.refid, e.asset, e.amount, e.fee, e.balance) for e in firm.ledger
            ],
            """SELECT DISTINCT ON (asset) asset, balance FROM mirror_balance WHERE account_id = %s
            ORDER BY asset, seen_at DESC, id DESC""": [(asset, firm.balance(asset)) for asset in HALF_UNIT],
            "SELECT kraken_id, status, confirmed FROM batches_batch WHERE account_id = %s": [
                (batch.id, batch.status, batch.confirmed) for batch in self.batches.values()
            ],
            f"SELECT kraken_id, trade_id FROM batches_batchtrade {of_batch}": [
                (batch.id, trade_id) for batch in self.batches.values() for trade_id in batch.trade_ids
            ],
            f"SELECT kraken_id, asset, direction, amount, leg.status FROM batches_leg leg {of_batch}": [
                (batch.id, leg.asset, leg.direction, leg.amount, leg.status) for batch, leg in self._legs()
            ],
            f"""SELECT external_id, transfer.amount FROM batches_transfer transfer
            JOIN batches_leg leg ON leg.id = leg_id {of_batch} AND listed""": [
                (transfer.external_id, transfer.moved) for transfer in firm.transfers if transfer.moved
            ],
        }
        for sql, at_kraken in expected.items():
            theirs, ours = Counter(at_kraken), Counter(self.rows(sql))
            yield from (f"mirror incomplete: it lacks {row}" for row in theirs - ours)
            yield from (f"mirror wrong: Kraken has no {row}" for row in ours - theirs)

    def breaks(self):
        planted, unknowable = self._planted()
        excused = {kind for cause in self.facts.past_grace for kind in EXCUSED[cause]}
        # With one of its two rows overdue, a Spot trade's entries did for a while differ from it.
        half_booked = {("ledger_mismatch", t.id) for t in self.firm.spot_trades if t.id in self.facts.overdue_refids}
        found = set()
        for *identity, status, summary in self.rows(
            "SELECT kind, refs[1], asset, difference, status, summary FROM reconcile_break WHERE account_id = %s"
        ):
            if status == "open" and tuple(identity) in planted:
                found.add(tuple(identity))
            elif status != "resolved":
                yield f"false alarm: {identity[0]} is still {status}: {summary}"
            elif identity[0] not in excused and tuple(identity[:2]) not in half_booked:
                yield f"false alarm: {identity[0]} was opened: {summary}"
        yield from (f"break missed: {identity}" for identity in planted - found - unknowable)

    def finished(self):
        for batch, leg in self._legs():
            if leg.status != "settled" and (batch.id, leg.asset) not in self.facts.left:
                yield f"unfinished: {batch.id} {leg.asset} is {leg.status}"
        batched = {trade_id for batch in self.batches.values() for trade_id in batch.trade_ids}
        if loose := [t.id for t in self.firm.trades if t.status == "Confirmed" and t.id not in batched]:
            yield f"unfinished: {len(loose)} trades are in no batch"
        for what, sql in {
            "an instruction": """SELECT summary, state FROM instructions_instruction WHERE account_id = %s
                AND (finished_at IS NULL OR transfer_status = 'pending')""",
            "a job": "SELECT kind, error FROM jobs_job WHERE account_id = %s AND failures > 0",
            "an unchecked change": "SELECT topic, key FROM mirror_change WHERE account_id = %s",
            "a window": "SELECT source FROM mirror_feed WHERE account_id = %s AND window_end IS NOT NULL",
        }.items():
            yield from (f"unfinished: {what} {row}" for row in self.rows(sql))

    def _unfitting(self, order, payment):
        batch = self.batches[payment.batch]
        digest = hashlib.sha256("\n".join(sorted(batch.trade_ids)).encode()).hexdigest()
        if (order.amount, order.outstanding, order.digest) != (batch.legs[order.asset].amount, payment.amount, digest):
            yield f"was asked for with other figures ({order.outstanding} of {order.amount})"
        if any(since <= payment.time < until for since, until in self.facts.halts):
            yield "left during a halt"

    def _unapproved(self, order, payment):
        approvals = self.rows(
            f"""SELECT approver_id, extract(epoch FROM at) FROM instructions_approval approval
            JOIN instructions_instruction asked ON asked.id = instruction_id AND asked.figures = approval.figures
            JOIN accounts_user person ON person.id = approver_id AND role IN ('approver', 'admin')
            WHERE account_id = %s AND asked.id = {order.id}"""
        )
        lasts = self.facts.approval_minutes * 60
        valid = {who for who, at in approvals if who != order.requester and -SLACK < payment.time - at < lasts + SLACK}
        if len(valid) < self._approvers_needed(order):
            yield f"had {len(valid)} valid approvals"

    def _outside_policy(self, order, automatic):
        limit, now = Decimal(self.facts.auto_limits.get(order.asset, 0)), automatic[-1].time
        today = sum(p.amount for p in automatic if p.asset == order.asset and p.time > now - DAY_SECONDS)
        if max(order.amount, today) > limit or self._approvers_needed(order) > 1:
            yield "is over the policy's limits"
        if any((o.batch, o.asset) == (order.batch, order.asset) and o.id < order.id for o in self.orders):
            yield "was tried again with no person"

    def _approvers_needed(self, order):
        return 2 if order.amount > Decimal(self.facts.two_approvers_above.get(order.asset, "Infinity")) else 1

    def _planted(self):
        """The breaks that Kraken's record implies, and those of them that it never showed enough to find."""
        planted, unknowable = set(), set()
        latest = {trade.id: trade for trade in self.firm.trades}
        shown = set(self.rows("SELECT trade_id, revision FROM mirror_trade WHERE account_id = %s"))
        for batch in self.batches.values():
            hidden = self.facts.hidden & set(batch.trade_ids)
            revised = [trade for trade in self._as_batched(batch) if trade != latest[trade.id]]
            planted |= {("batch_trade_missing", trade_id, "", None) for trade_id in hidden}
            planted |= {("trade_changed", trade.id, "", None) for trade in revised}
            for asset in batch.legs:
                if not hidden and (error := self._error(batch, asset)):
                    planted.add(mismatch := ("leg_mismatch", batch.id, asset, error))
                    # The stream's history gives only a trade's last revision.
                    if any((trade.id, trade.revision) not in shown for trade in revised):
                        unknowable.add(mismatch)
        refids = {transfer.refid for transfer in self.firm.transfers} | {trade.id for trade in self.firm.spot_trades}
        strays = [e for e in self.firm.ledger if e.type in ("transfer", "trade") and e.refid not in refids]
        return planted | {("ledger_unexplained", entry.id, entry.asset, entry.amount) for entry in strays}, unknowable

    def _error(self, batch, asset):
        """By how much a leg differs from its trades, with money to the firm positive."""
        net = defaultdict(Decimal)
        for trade in self._as_batched(batch):
            base, quote = trade.symbol.split("-")
            bought = 1 if trade.side == "buy" else -1
            net[base] += bought * trade.quantity
            net[quote] -= bought * trade.amount
            net[trade.fee_asset] -= trade.fee
        leg = batch.legs[asset]
        error = (leg.amount if leg.direction == "incoming" else -leg.amount) - net[asset]
        return error if abs(error) > HALF_UNIT[asset] else 0

    def _as_batched(self, batch):
        stood = {trade.id: trade for trade in self.firm.trade_revisions if trade.revised_at <= batch.created_at}
        return [stood[trade_id] for trade_id in batch.trade_ids]

    def _legs(self):
        return [(batch, leg) for batch in self.batches.values() for leg in batch.legs.values()]
