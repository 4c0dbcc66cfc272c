"""Kraken's side of the day: trades, confirmations, transfers, and what the plan has go wrong with
them.
"""

import math
from decimal import Decimal
from functools import partial

from kraken_gateway.sandbox import Refusal
from tests.simulation.auditor.facts import GRACE_SECONDS

# price, largest size
MARKETS = {"BTC-USD": ("64000", "0.2"), "ETH-USD": ("2500", "3"), "ETH-BTC": ("0.03906", "2")}
SMALL = {"USD": "12.5", "BTC": "0.00001", "ETH": "0.0001"}
LOCKOUT_SECONDS = 900
READ_AND_CHECK = ("mirror.balances", "mirror.ledger", "reconcile.run")


class Venue:
    def __init__(self, stage, look_again, feeds):
        self.stage, self.firm, self.plan, self.random = stage, stage.firm, stage.plan, stage.random
        # has these jobs run, though the sandbox's record shows nothing new
        self.look_again = look_again
        self.feeds = feeds
        self.batches, self.ledger = [], []
        self.spot_steps = 0
        self._begun = set()
        self._strays = set()  # the assets and amounts of debits that nothing explains
        self._untouched = []  # trades that nothing has befallen yet
        self.steady = []  # trades against the dollar that nothing will befall
        self._pending = self._hidden = self._late_from = self._largest = None
        self._earlier_batches = math.inf  # how many came before the first cut-off

    def look_at_everything(self):
        self.look_again("mirror.prime", *self.feeds, "reconcile.run")

    def leave_batch_active(self, seconds):
        """An earlier batch is settled, but Kraken completes it only after so long."""
        self.firm.behave(complete_delay_seconds=None)
        self.firm.prime_trade("ETH-USD", "buy", quantity="0.1")
        batch_id = self.firm.create_batch()
        self.firm.confirm(batch_id)
        self.firm.settle(batch_id, "USD")
        self.firm.finish_transfers()
        self._once(("complete", batch_id), seconds, partial(self.firm.complete, batch_id))
        self.stage.count("previous batch still active")

    def trade(self, *, first_day):
        # These two are large enough to decide which way their assets go.
        self.firm.prime_trade("ETH-BTC", "sell" if self.plan.owes_ether else "buy", quantity="15")
        quantity = "3" if self.stage.chance(0.7) else "1.5"
        largest = self.firm.prime_trade("BTC-USD", "buy", quantity=quantity, fee="19.20")
        self._largest = self._largest or largest
        if self.plan.tokenized:
            self.firm.prime_trade("AAPLx-USD", self.plan.tokenized, quantity="100", fee="2.30")
        if first_day and self.plan.books:
            self.steady = [self._trade("BTC-USD") for _ in self.plan.book_errors]
        self._untouched = [self._trade() for _ in range(self.plan.trades - 2)]
        if first_day and "confirmed" in self.plan.before_batch:
            self._pending = self._trade(status="Pending")
        if first_day and self.plan.hidden_seconds:
            self._hidden = self._trade(hidden=True)
            self.stage.facts.hidden.add(self._hidden)
            self.stage.facts.ever_hidden.add(self._hidden)
            self.stage.count("hidden trade")

    def spoil_cut_off(self):
        plan, stage = self.plan, self.stage
        self._earlier_batches = len(self.firm.batches)
        for change in plan.before_batch:
            self._change_trade(change, "before")
        if plan.overstated:
            self.firm.overstate_leg(plan.overstated, SMALL[plan.overstated])
        if plan.fees_left_out:
            confirmed = [
                one
                for one in self.firm.trades
                if (one.status, one.asset_kind) == ("Confirmed", "currency")
            ]
            self.firm.overstate_leg("USD", -sum(trade.fee for trade in confirmed))
        for asset, how in plan.transfer_mishaps:
            self.firm.fail_transfer(asset) if how == "failed" else self.firm.short_transfer(
                asset,
                SMALL[asset],
            )
        if plan.late_rows:
            self._late_from = len(self.firm.ledger)
            self.firm.delay_ledger(plan.late_seconds, plan.late_rows)
        if plan.funded_after:
            stage.count("short of funds")
            stage.after(plan.funded_after, self._fund)
        if plan.lockout_after is not None:
            stage.after(plan.lockout_after, self._lock_out)
        for seconds, what in plan.spot:
            stage.after(seconds, partial(self._act_on_spot, what))

    def create_batches(self):
        for asset_kind in self.plan.asset_kinds:
            self.stage.count("batch made elsewhere", self.firm.create_batch(asset_kind))

    def largest_trade(self):
        return next(trade for trade in self.firm.trades if trade.id == self._largest)

    def dollar_error(self):
        """By how much Kraken has overstated the dollar leg."""
        return sum(batch.legs["USD"].planted_error for batch in self.batches if "USD" in batch.legs)

    def pay(self, batch_id, asset):
        if self.firm.batch(batch_id).legs[asset].can_settle:
            try:
                self.firm.settle(batch_id, asset)
            except Refusal as refusal:
                self.stage.note(f"Kraken refuses a payment from elsewhere: {refusal}")
            else:
                self.stage.count("leg paid elsewhere", f"{batch_id} {asset}")

    def watch(self):
        """Read the sandbox's record, and put on the agenda whatever follows from it."""
        self.batches, self.ledger = self.firm.batches, self.firm.ledger
        for batch in self.batches:
            if not batch.confirmed:
                self._once(
                    ("confirm", batch.id),
                    self.plan.confirm_seconds,
                    partial(self.firm.confirm, batch.id),
                )
            if batch.status == "settled":
                self._once(
                    ("complete", batch.id),
                    self.plan.complete_seconds,
                    partial(self.firm.complete, batch.id),
                )
            for transfer in (transfer for leg in batch.legs.values() for transfer in leg.transfers):
                if self.plan.stalls:  # they find most once money is moving
                    self._once(
                        "stalls",
                        0,
                        partial(self.look_again, "batches.list", *READ_AND_CHECK),
                    )
                if transfer.outcome == "pending":
                    self._once(transfer.id, self.plan.transfer_seconds, self.firm.finish_transfers)
                elif transfer.source == "api" and transfer.moved and self.plan.stray_debit:
                    self._once(
                        "stray",
                        self.random.choice((0, 50)),
                        partial(self._debit_again, transfer),
                    )
        for index, batch in enumerate(self.batches):
            if index >= self._earlier_batches and batch.asset_kind == "currency":
                self._spoil_batch(batch)
                break
        if self._late_from is not None:
            for entry in self.ledger[self._late_from : self._late_from + self.plan.late_rows]:
                self._once(entry.id, 0, partial(self._await_late_row, entry))

    def will_stay_held(self, batch_id, asset):
        """What Kraken's desk would tell an operator who rang to ask."""
        batch = self.firm.batch(batch_id)
        for_good = (
            self.stage.facts.hidden & set(batch.trade_ids) and self.plan.hidden_seconds == math.inf
        )
        revised = any(
            trade.id in batch.trade_ids and trade.revised_at > batch.created_at
            for trade in self.firm.trades
        )
        leg = batch.legs[asset]
        like_debits = self._strays & {(asset, leg.amount), (asset, leg.remaining)}
        return bool(leg.planted_error or for_good or revised or like_debits)

    def _spoil_batch(self, batch):
        plan = self.plan
        for change in plan.after_batch:
            self._once(
                change,
                self.random.choice((0, 10, 90)),
                partial(self._change_trade, change, "after"),
            )
        if 0 < plan.hidden_seconds < math.inf:
            age = self.stage.seconds_since(batch.created_at)
            self._once("reveal", plan.hidden_seconds - age, partial(self._reveal, batch))
            self._once(
                "tempt",
                plan.hidden_seconds - age - 15,
                partial(self.look_again, "mirror.prime", "reconcile.run"),
            )
        if plan.early_debit and "early debit" not in self._begun:
            self._begun.add("early debit")
            self._debit("debit like an unpaid leg", "USD", batch.legs["USD"].amount)
            self.look_again("mirror.ledger")
        if (
            plan.hasty_override
            and self._hidden in self.stage.facts.hidden
            and self.stage.facts.approvals
        ):
            self._reveal(batch)
        if batch.confirmed and plan.paid_elsewhere_after is not None:
            self._once("elsewhere", plan.paid_elsewhere_after, partial(self.pay, batch.id, "USD"))

    def _once(self, key, seconds, action):
        if key not in self._begun:
            self._begun.add(key)
            self.stage.after(seconds, action)

    def _trade(self, symbol=None, **options):
        symbol = symbol or self.random.choice(list(MARKETS))
        price, largest = map(Decimal, MARKETS[symbol])
        return self.firm.prime_trade(
            symbol,
            self.random.choice(("buy", "buy", "sell")),
            quantity=largest * self.random.randint(10**4, 10**7) / 10**7,
            price=price * self.random.randint(990, 1010) / 1000,
            fee=Decimal(self.random.randint(0, 900)) / 100,
            fee_asset="USD",
            **options,
        )

    def _change_trade(self, change, when):
        trade_id = self._pending if change == "confirmed" else self._untouched.pop()
        changes = {"amended": {"quantity": "0.123"}, "cancelled": {"status": "Canceled"}}
        self.firm.amend_trade(trade_id, **changes.get(change, {"status": "Confirmed"}))
        self.stage.count(f"trade {change} {when} its batch", trade_id)

    def _reveal(self, batch):
        self.firm.reveal_trade(self._hidden)
        self.stage.facts.hidden.clear()
        if self.stage.seconds_since(batch.created_at) >= GRACE_SECONDS:
            self.stage.facts.past_grace.add("hidden trade")
        self.stage.note("the hidden trade shows")

    def _await_late_row(self, entry):
        """Every feed is read just before the row shows, which is when a false alarm is
        likeliest.
        """
        seconds = self.plan.late_seconds
        self.stage.count(
            "ledger row late, "
            + ("within the grace" if seconds < GRACE_SECONDS else "past the grace"),
        )
        if seconds >= GRACE_SECONDS:
            self.stage.facts.past_grace.add("ledger")
            self.stage.facts.overdue_refids.add(entry.refid)
        self._once("tempt late", seconds - 20, partial(self.look_again, *READ_AND_CHECK))
        self.stage.after(seconds, partial(self.stage.note, "the late row shows"))

    def _debit_again(self, transfer):
        self._debit("stray second debit", transfer.asset, transfer.moved)

    def _debit(self, what, asset, amount):
        entry_id = self.firm.post_entry(asset, -amount, "transfer")
        self._strays.add((asset, amount))
        self.stage.count(what, entry_id)

    def _act_on_spot(self, what):
        firm = self.firm
        self.spot_steps += 1
        self.stage.count(f"Spot {what}")
        if what == "trade":
            firm.spot_trade(
                "ETH-USD",
                self.random.choice(("buy", "sell")),
                "0.0123",
                "2500.37",
                fee="0.08",
            )
        elif what == "stray trade entry":
            firm.post_entry("ETH", "-0.02", "trade")
        elif what == "deposit":
            firm.deposit("ETH", "0.5")
        else:
            refid = (firm.deposit if "deposit" in what else firm.withdraw)(
                "ETH",
                "0.25",
                fee="0.001",
                pending=True,
            )
            self.stage.after(
                self.random.choice((20, 500)),
                partial(self._finish_funding, refid, "failed" in what),
            )

    def _finish_funding(self, refid, failed):
        self.spot_steps += 1
        self.stage.note(f"{refid} {'fails' if failed else 'is done'}")
        self.firm.finish_funding(refid, failed=failed)

    def _fund(self):
        self.firm.deposit("USD", "2000000")
        self.look_again("mirror.balances")

    def _lock_out(self):
        self.firm.lock_out(LOCKOUT_SECONDS)
        self.stage.locked_out_until = self.stage.now + LOCKOUT_SECONDS
        self.stage.after(LOCKOUT_SECONDS, partial(self.stage.note, "the lockout ends"))
        self.stage.count("lockout")
