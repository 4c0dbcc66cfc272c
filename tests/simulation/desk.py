"""Calling the service's use cases through a login, and noting for the auditor which humans did
what.

A refusal is an ordinary answer. Any other exception fails the seed.
"""

import io
from collections import namedtuple
from functools import partial

from accounts.errors import Refusal
from accounts.models import Account
from settlement.imports.uploads import upload_file, withdraw
from settlement.instructions.controls import approve_controls, change_controls
from settlement.instructions.decisions import approve
from settlement.instructions.halts import halt, lift_halt
from settlement.instructions.requests import request_batch, request_payment
from settlement.instructions.schedules import set_schedule
from settlement.mirror.accounts import change_account
from settlement.reconcile.breaks.workflow import (
    Selection,
    approve_write_off,
    request_write_off,
    resolve,
)
from tests.simulation.auditor.facts import Approval, BooksUpload, Controls, Request, Schedule
from tests.simulation.logins import hire_staff
from tests.simulation.stage import query
from tests.simulation.witness import glimpse

Answer = namedtuple("Answer", "value refusal")


class Desk:
    def __init__(self, stage, killer):
        self.stage, self.killer, self.facts = stage, killer, stage.facts
        self.staff = hire_staff()
        self.acts = 0
        self._proposers = {}  # by version of the controls
        self._askers = {}  # of a write-off, by break
        self._removers = set()  # of evidence, which the service takes as asking for a write-off

    @property
    def account(self):
        """Read afresh, as each request to the service does."""
        return Account.objects.get(pk=self.stage.account.pk)

    def do(self, login, work, what, use_case, /, **arguments):
        """`work` is the name by which a plan picks this act to kill."""
        self.acts += 1
        call = partial(use_case, actor=login.actor, **arguments)
        try:
            with self.killer.watching(work):
                value = call()
        except Refusal as refusal:
            why = f"{refusal.code} {refusal.details.get('blockers', '')}"
            self.stage.count(f"{work} refused", f"{what}, by {login}: {why}")
            return Answer(None, refusal)
        self.stage.count(f"{work} done", f"{what}, by {login}")
        return Answer(value, None)

    def ask_for_batch(self, login, kind):
        self.do(
            login,
            "ask for",
            f"a {kind} batch",
            request_batch,
            account=self.account,
            asset_kind=kind,
        )

    def request(self, login, batch_id, asset, override_reason=""):
        note = Request(login.humans, bool(override_reason), glimpse(self.stage))
        what = f"{batch_id} {asset}{' with an override' if override_reason else ''}"
        leg = {"batch_id": batch_id, "asset": asset, "override_reason": override_reason}
        try:
            return self.do(login, "request", what, request_payment, account=self.account, **leg)
        finally:  # a request that was killed may have committed
            mine = """SELECT asked.id FROM instructions_instruction asked
                JOIN accounts_user person ON person.id = requested_by_id WHERE username = %s AND
                    kind = 'settle_leg'"""
            for (pk,) in query(mine, login.username):
                self.facts.requests.setdefault(pk, note)

    def approve(self, login, instruction):
        """Told of a new warning, the approver reads it and approves all the same."""
        before = instruction.approvals.count()
        shown = {warning["code"] for warning in instruction.warnings}
        ask = partial(
            self.do,
            login,
            "approve",
            instruction.summary,
            approve,
            instruction=instruction,
        )
        try:
            answer = ask()
            if answer.refusal and answer.refusal.code == "warnings_changed":
                shown.update(answer.refusal.details["warnings"])
                answer = ask(seen=answer.refusal.details["seen"])
            return answer
        finally:
            if instruction.approvals.count() > before:
                clock = self.stage.clock
                note = Approval(login.humans, clock.true_time(), clock.host_time(), shown)
                self.facts.approvals.setdefault(instruction.pk, []).append(note)

    def halt(self, login):
        if not self.do(
            login,
            "halt",
            "writes",
            halt,
            account=self.account,
            reason="Something looks odd.",
        ).refusal:
            self.facts.stopped_by.add("a halt")

    def lift_halt(self, login):
        if not self.do(login, "lift", "the halt", lift_halt, account=self.account).refusal:
            self.facts.stopped_by.discard("a halt")

    def set_mode(self, login, mode):
        if not self.do(
            login,
            "set mode",
            mode,
            change_account,
            account=self.account,
            mode=mode,
        ).refusal:
            (self.facts.stopped_by.discard if mode == "live" else self.facts.stopped_by.add)(
                "observe mode",
            )

    def set_keys(self, login, whose, keys):
        self.facts.new_keys += 1
        what = f"{whose} {' and '.join(keys)}"
        return self.do(
            login,
            "set keys",
            what,
            change_account,
            account=self.account,
            credentials=keys,
        )

    def change_controls(self, login, **changes):
        version = self.do(
            login,
            "change controls",
            changes,
            change_controls,
            account=self.account,
            **changes,
        ).value
        if version:
            self._proposers[version.pk] = login.humans
            self._note_controls(version, login.humans)
        return version

    def approve_controls(self, login, version):
        if version := self.do(
            login,
            "approve controls",
            "as proposed",
            approve_controls,
            version=version,
        ).value:
            self._note_controls(version, self._proposers[version.pk] | login.humans)

    def set_schedule(self, login, asset_kind, **values):
        calendar = {"account": self.account, "asset_kind": asset_kind, **values}
        if now := self.do(
            login,
            "set schedule",
            f"{asset_kind} {values}",
            set_schedule,
            **calendar,
        ).value:
            minutes = now.catch_up_minutes, now.settle_within_minutes, now.warn_before_minutes
            note = Schedule(
                self.stage.clock.true_time(),
                asset_kind,
                now.enabled,
                now.cut_offs,
                *minutes,
            )
            self.facts.schedules.append(note)

    def upload(self, login, name, text, **options):
        file = io.BytesIO(text.encode())
        return self.do(
            login,
            "upload",
            name,
            upload_file,
            account=self.account,
            file=file,
            name=name,
            **options,
        ).value

    def upload_books(self, login, books, *, right, ignoring=None):
        options = {"columns": {ignoring: "ignore"}} if ignoring else None
        name = (
            f"{'right' if right else 'wrong'} books{f' without {ignoring}' if ignoring else ''}.csv"
        )
        if upload := self.upload(
            login,
            name,
            books.as_csv(right=right),
            options=options,
            period=books.period,
        ):
            ignored = {
                header for header, column in upload.options["columns"].items() if column == "ignore"
            }
            self.facts.books.setdefault(upload.pk, BooksUpload(right, ignored))
            self._removers |= login.humans if ignored else set()

    def withdraw(self, login, upload):
        if not self.do(
            login,
            "withdraw",
            upload.name,
            withdraw,
            upload=upload,
            reason="Wrong file.",
        ).refusal:
            self.facts.books[upload.pk].withdrawn = True
            self._removers |= login.humans

    def decide_match(self, login, use_case, names, **arguments):
        """`names` are the refs and trade ids whose matches this can change."""
        if not self.do(
            login,
            use_case.__name__,
            min(names),
            use_case,
            reason="I know better.",
            **arguments,
        ).refusal:
            self.facts.matched_by_hand |= names
            self._removers |= login.humans

    def work_on(self, login, use_case, one, **arguments):
        """Do something with a break. Returns whether it was done."""
        selection = Selection(account=self.account, ids=[one.pk])
        what = f"{one.kind} {arguments.get('reason', '')}".strip()
        return not self.do(
            login,
            use_case.__name__,
            what,
            use_case,
            selection=selection,
            **arguments,
        ).refusal

    def resolve(self, login, one, reason):
        if self.work_on(login, resolve, one, reason=reason):
            self.facts.set_aside_at.setdefault(one.pk, self.stage.clock.host_time())

    def request_write_off(self, login, one):
        if self.work_on(login, request_write_off, one, text="Not worth chasing."):
            self._askers[one.pk] = login.humans

    def approve_write_off(self, login, one):
        if self.work_on(login, approve_write_off, one):
            removers = self._removers if one.not_compared else set()
            self.facts.write_offs[one.pk] = (
                self._askers.pop(one.pk, set()) | removers | login.humans
            )

    def _note_controls(self, version, humans):
        if version.state == "in_force":
            self.facts.controls.append(
                Controls(self.stage.clock.true_time(), humans, version.policy, version.terms),
            )
