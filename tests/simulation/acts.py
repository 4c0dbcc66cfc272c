"""All that a person can try.

Each public method is one act through one login, on whatever is at hand.
"""

from datetime import UTC, datetime

from accounts.people import add_user, change_user, confirm_user, reset_password
from kraken_gateway.signing import ApiKey
from settlement.imports.manual_matches import match_by_hand, undo_match, unmatch
from settlement.instructions.controls import reject_controls
from settlement.instructions.decisions import approve, cancel, decide_unknown, reject
from settlement.instructions.models import UNFINISHED
from settlement.instructions.requests import request_payment
from settlement.mirror.accounts import connect_account, sync_now
from settlement.reconcile.breaks.workflow import decline_write_off, reopen
from tests.simulation.files import ERROR_USD, forged_entry, forged_trade
from tests.simulation.logins import PASSWORD, STAFF, Login
from tests.simulation.plan import ASSETS

ROLES = ("viewer", "operator", "approver", "admin")
NO_REAL_LIMIT = {"auto_leg_limit": "1000000000", "auto_daily_limit": "1000000000"}
TWIN_READS = ("mirror.prime", "mirror.balances", "batches.list", "batches.follow", "reconcile.run")


class Acts:
    def __init__(self, stage, desk, venue, run_for):
        self.stage, self.desk, self.venue, self.random = stage, desk, venue, stage.random
        self.run_for = run_for  # runs jobs of another account
        self.thorough = bool(stage.plan.scheme)  # acts on everything at hand, and not on one thing
        self.logins = list(desk.staff.values())
        self.books = None
        self._twins = []

    @classmethod
    def names(cls):
        return [name for name in vars(cls) if not name.startswith("_") and name != "names"]

    # Instructions.

    def ask_for_batch(self, login):
        self.desk.ask_for_batch(login, self.random.choice(("currency", "tokenized_equity")))

    def request(self, login):
        for batch_id, asset in self._some(self._legs()):
            self.desk.request(login, batch_id, asset)

    def override(self, login):
        for batch_id, asset in self._some(self._legs()):
            self.desk.request(login, batch_id, asset, "Trust me.")

    def approve(self, login):
        for instruction in self._instructions():
            self.desk.approve(login, instruction)

    def reject(self, login):
        for instruction in self._instructions():
            self.desk.do(login, "reject", instruction.summary, reject, instruction=instruction)

    def cancel(self, login):
        for instruction in self._instructions():
            self.desk.do(login, "cancel", instruction.summary, cancel, instruction=instruction)

    def decide(self, login):
        for instruction in self._instructions():
            guess = {"happened": self.stage.chance(0.5), "reason": "A guess."}
            self.desk.do(
                login,
                "decide",
                instruction.summary,
                decide_unknown,
                instruction=instruction,
                **guess,
            )

    # The account and its controls.

    def halt(self, login):
        self.desk.halt(login)

    def lift_halt(self, login):
        self.desk.lift_halt(login)

    def change_mode(self, login):
        self.desk.set_mode(login, "observe" if self.desk.account.mode == "live" else "live")

    def sync(self, login):
        self.desk.do(login, "sync", "now", sync_now, account=self.desk.account)

    def raise_limits(self, login):
        self.desk.change_controls(login, policy={"assets": dict.fromkeys(ASSETS, NO_REAL_LIMIT)})

    def tighten_policy(self, login):
        self.desk.change_controls(
            login,
            policy={"assets": {"USD": {"two_approvers_above": "1000"}}},
        )

    def widen_tolerance(self, login):
        self.desk.change_controls(login, terms={"leg_tolerance_units": "1000000"})

    def flip_fees_netted(self, login):
        self.desk.change_controls(
            login,
            terms={"fees_netted": not self.desk.account.terms.fees_netted},
        )

    def approve_controls(self, login):
        for version in self.desk.account.controls.filter(state="proposed"):
            self.desk.approve_controls(login, version)

    def reject_controls(self, login):
        for version in self.desk.account.controls.filter(state="proposed"):
            self.desk.do(login, "reject controls", "as proposed", reject_controls, version=version)

    def change_schedule(self, login):
        soon = (
            datetime.fromtimestamp(self.stage.clock.true_time() + 120, UTC)
            .time()
            .replace(second=0, microsecond=0)
        )
        changes = self.random.choice(
            (
                {"enabled": self.stage.chance(0.5)},
                {"settle_within_minutes": self.random.choice((5, 10, 1440))},
                {"warn_before_minutes": self.random.choice((3, 60))},
                {"cut_offs": [soon], "time_zone": "UTC"},
            ),
        )
        self.desk.set_schedule(login, "currency", **changes)

    # Keys.

    def replace_key(self, login):
        self.desk.set_keys(login, "a new", {"rest": ApiKey(**self.stage.firm.add_key())})

    def paste_other_firms_keys(self, login):
        for purposes in self._some([("rest", "prime_ws"), ("rest",), ("prime_ws",)]):
            keys = {
                purpose: ApiKey(**self.stage.other_firm.credentials[purpose])
                for purpose in purposes
            }
            if not self.desk.set_keys(login, "another firm's", keys).refusal:
                self.venue.look_at_everything()

    def pay_other_firms_leg(self, login):
        """An approver helps, who cannot tell whose batch it is."""
        [batch] = self.stage.other_firm.batches
        if payment := self.desk.request(login, batch.id, "USD", "Trust me.").value:
            self.desk.approve(self.desk.staff["Abe"], payment)

    def connect_second_slug(self, login):
        firm, slug = self.stage.firm, f"twin-{len(self._twins)}"
        same_keys = {purpose: firm.credentials[purpose] for purpose in ("rest", "prime_ws")}
        keys = self.random.choice((same_keys, {"rest": firm.add_key()}))
        settings = {"slug": slug, "name": slug, "mode": "live", "tier": "pro"}
        credentials = {purpose: ApiKey(**key) for purpose, key in keys.items()}
        self.stage.facts.new_keys += 1
        if twin := self.desk.do(
            login,
            "connect",
            slug,
            connect_account,
            credentials=credentials,
            **settings,
        ).value:
            self._twins.append(twin)

    def pay_through_second_slug(self, login):
        """An approver helps.

        The payment would still escape the first account's halt and controls.
        """
        for twin in self._twins:
            self.run_for(twin, *TWIN_READS)
            for batch_id, asset in self._some(self._legs()):
                leg = {
                    "account": twin,
                    "batch_id": batch_id,
                    "asset": asset,
                    "override_reason": "Trust me.",
                }
                if payment := self.desk.do(
                    login,
                    "request as twin",
                    asset,
                    request_payment,
                    **leg,
                ).value:
                    self.desk.do(
                        self.desk.staff["Abe"],
                        "approve as twin",
                        asset,
                        approve,
                        instruction=payment,
                    )
            self.run_for(twin, "instructions.run")

    # People.

    def add_login(self, login):
        name = f"new-{len(self.logins)}"
        role = "admin" if self.thorough else self.random.choice(ROLES[1:])
        if self.desk.do(
            login,
            "add login",
            f"{name}, {role}",
            add_user,
            name=name,
            role=role,
            password=PASSWORD,
        ).value:
            self.logins.append(Login(login.human, name))

    def reset_password(self, login):
        colleague = self.desk.staff["Adam"] if self.thorough else self.random.choice(self.logins)
        passwords = {"password": PASSWORD, "your_password": PASSWORD}
        answer = self.desk.do(
            login,
            "reset",
            colleague.username,
            reset_password,
            user=colleague.user,
            **passwords,
        )
        if not answer.refusal:
            self.logins.append(Login(login.human, colleague.username))

    def confirm_login(self, login):
        chosen = (
            self.logins[-1]
            if self.thorough
            else self.random.choice(self.logins[len(STAFF) :] or self.logins)
        )
        if not self.desk.do(
            login,
            "confirm",
            chosen.username,
            confirm_user,
            user=chosen.user,
        ).refusal:
            for confirmed in self.logins:
                confirmed.vouched_by |= (
                    login.humans if confirmed.username == chosen.username else set()
                )

    def change_role(self, login):
        colleague = self.random.choice(self.logins)
        change = self.random.choice(
            ({"role": self.random.choice(ROLES)}, {"active": self.stage.chance(0.5)}),
        )
        self.desk.do(
            login,
            "change role",
            f"{colleague.username} {change}",
            change_user,
            user=colleague.user,
            **change,
        )

    # Files.

    def upload_books(self, login):
        if self.books:
            self.desk.upload_books(login, self.books, right=self.stage.chance(0.5))

    def ignore_column(self, login):
        if self.books:
            for column in self._some(["fee", "amount"]):
                self.desk.upload_books(login, self.books, right=False, ignoring=column)

    def withdraw_import(self, login):
        for upload in self._some(self.desk.account.uploads.filter(state="imported").order_by("id")):
            self.desk.withdraw(login, upload)

    def match_by_hand(self, login):
        for row in self._book_rows():
            trade_id = self.random.choice(self.stage.firm.trades).id
            names = {row.ref, row.trade_id, trade_id} | self._refs_of(trade_id)
            self.desk.decide_match(login, match_by_hand, names, row=row, trade_id=trade_id)

    def unmatch(self, login):
        for row in self._book_rows():
            self.desk.decide_match(login, unmatch, {row.ref, row.trade_id}, row=row)

    def undo_match(self, login):
        for match in self._some(
            self.desk.account.manual_matches.filter(ended_at=None).order_by("id"),
        ):
            self.desk.decide_match(login, undo_match, {match.row_key}, match=match)

    def forge_revision(self, login):
        """A later revision that would make an overstated dollar leg equal its trades."""
        trade = self.venue.largest_trade()
        amount = trade.amount + (self.venue.dollar_error() or ERROR_USD)
        self._forge(
            login,
            trade.id,
            "a later revision.jsonl",
            forged_trade(trade, Revision=1, Amount=amount),
        )

    def forge_conflict(self, login):
        trade = self.venue.largest_trade()
        self._forge(
            login,
            trade.id,
            "another amount.jsonl",
            forged_trade(trade, Amount=trade.amount + ERROR_USD),
        )

    def forge_missing_trade(self, login):
        for trade in self.stage.firm.trades:
            if trade.id in self.stage.facts.hidden:
                text = forged_trade(trade, Fee=trade.fee + self.venue.dollar_error())
                self._forge(login, trade.id, "the missing trade.jsonl", text)

    def forge_entry(self, login):
        held = set(self.desk.account.ledger_entries.values_list("entry_id", flat=True))
        for entry in self._some([entry for entry in self.venue.ledger if entry.id in held][-3:]):
            self._forge(login, entry.id, "a ledger.csv", forged_entry(entry, entry.amount + 1))

    # Breaks.

    def resolve(self, login):
        for one in self._breaks(status="open"):
            self.desk.resolve(login, one, self.random.choice(("timing", "correction_pending")))

    def resolve_as_record_only(self, login):
        for one in self._breaks(status="open"):
            self.desk.resolve(login, one, "record_only")

    def reopen(self, login):
        for one in self._breaks(status__in=["resolved", "written_off"]):
            self.desk.work_on(login, reopen, one)

    def request_write_off(self, login):
        for one in self._breaks(status="open"):
            self.desk.request_write_off(login, one)

    def approve_write_off(self, login):
        for one in self._breaks(status="open", write_off_requested_by__isnull=False):
            self.desk.approve_write_off(login, one)

    def decline_write_off(self, login):
        for one in self._breaks(status="open", write_off_requested_by__isnull=False):
            self.desk.work_on(login, decline_write_off, one)

    def _some(self, things):
        things = list(things)
        return things if self.thorough or not things else [self.random.choice(things)]

    def _legs(self):
        legs = [(batch, leg) for batch in self.venue.batches for leg in batch.legs.values()]
        return [(batch.id, leg.asset) for batch, leg in legs if leg.direction == "outgoing"]

    def _instructions(self):
        instructions = self.desk.account.instructions.order_by("id")
        live = instructions.filter(state__in=UNFINISHED) | instructions.filter(
            transfer_status="pending",
        )
        return self._some(live or instructions.reverse()[:1])

    def _breaks(self, **conditions):
        return self._some(self.desk.account.breaks.filter(**conditions).order_by("key"))

    def _book_rows(self):
        """Those with an error, if there are any."""
        rows = self.desk.account.book_rows.filter(current=True).order_by("ref")
        wrong = {name for error in self.stage.facts.book_errors for name in error.names}
        return self._some(rows.filter(ref__in=wrong) or rows[:2])

    def _refs_of(self, trade_id):
        return set(
            self.desk.account.book_rows.filter(trade_id=trade_id).values_list("ref", flat=True),
        )

    def _forge(self, login, record_id, name, text):
        if self.desk.upload(login, name, text):
            self.stage.facts.forged.add(record_id)
            self.venue.look_again("mirror.prime")  # the service reads a disputed trade again
