"""The firm's people. They see only what the service shows them, and leave it to the service to refuse."""

import time
from collections import Counter
from functools import partial

from accounts.errors import Refusal
from settlement.instructions.controls import approve_controls, change_controls
from settlement.instructions.decisions import approve, cancel, reject
from settlement.instructions.halting import halt, lift_halt
from settlement.instructions.requests import request_batch, request_payment
from settlement.instructions.schedules import set_schedule
from settlement.mirror.pausing import resume
from tests.simulation.plan import SETTLE
from tests.simulation.stage import query
from tests.world import person

PROOF_BLOCKERS = {"unproven", "proof_mismatch"}
POLICY_SECONDS = 70  # how long an operator leaves a leg to the policy


class People:
    def __init__(self, stage, killer, venue):
        self.stage, self.killer, self.venue = stage, killer, venue
        self.plan, self.account, self.random = stage.plan, stage.account, stage.random
        self.operator, self.admin = person("operator"), person("admin")
        self.approvers = [person("approver"), person("second-approver", "approver")]
        self.last_day = self.paused = self.busy = False
        self._interruption = self.plan.interruption
        self._not_before = {}  # by leg, or by instruction
        self._proof_refusals = Counter()

    def set_up(self, cut_off):
        assets = {asset: {"auto_leg_limit": to, "auto_daily_limit": to} for asset, to in self.plan.auto_limits.items()}
        for asset, above in self.plan.two_approvers_above.items():
            assets.setdefault(asset, {})["two_approvers_above"] = above
        if assets or self.plan.approval_minutes != self.account.policy.approval_minutes:
            policy = {"assets": assets, "approval_minutes": self.plan.approval_minutes}
            version = change_controls(actor=self.admin, account=self.account, policy=policy)
            if version.state == "proposed":
                approve_controls(actor=person("second-admin", "admin"), version=version)
        if self.plan.batch_by == "schedule":
            calendar = {"cut_offs": [cut_off], "time_zone": "UTC"}
            set_schedule(actor=self.admin, account=self.account, asset_kind="currency", **calendar)

    def act(self, *, batch_wanted):
        self._mind_pause()
        live = query(
            """SELECT id, kind, state, leg_id FROM instructions_instruction WHERE account_id = %s
            AND (state IN ('awaiting_approval', 'queued', 'sending', 'unknown') OR transfer_status = 'pending')
            ORDER BY id""",
            self.account.pk,
        )
        self.busy = bool(live)
        if batch_wanted and (all(kind != "create_batch" for _, kind, *_ in live) or self._careless()):
            self._do("ask for", "a batch", partial(request_batch, actor=self.operator, account=self.account))
        for pk, _, state, _ in live:
            if state == "awaiting_approval" and self._waited(pk, self.random.choice((0, 0, 0, 20, 150))):
                self._decide(self.account.instructions.get(pk=pk))
        self._request_legs({leg_id for *_, leg_id in live})

    def interrupt(self, endpoint):
        """Called before each call to Kraken, so this falls between a worker's taking up a payment and sending it."""
        if not (self._interruption and self.killer.work == "paying" and endpoint != SETTLE):
            return
        how, self._interruption = self._interruption, ""
        self.stage.count(f"{how} at the last moment")
        with self.killer.aside():
            if how == "halt":
                halt(actor=self.operator, account=self.account, reason="Something looks odd.")
                self.stage.after(45, partial(self._lift_halt, time.time()))
            else:
                cancel(actor=self.operator, instruction=self.account.instructions.filter(state="queued").latest("id"))

    def _lift_halt(self, since):
        lift_halt(actor=self.approvers[0], account=self.account)
        self.stage.facts.halts.append((since, time.time()))

    def _mind_pause(self):
        [(reason,)] = query("SELECT paused_reason FROM accounts_account WHERE id = %s", self.account.pk)
        if reason and not self.paused:
            self.paused = True
            self.stage.after(60 if self._careless() else self.stage.locked_out_until - self.stage.now, self._resume)

    def _resume(self):
        resume(actor=self.admin, account=self.account)
        self.paused = False
        self.stage.facts.resumptions += 1
        self.stage.count("admin resumes")

    def _request_legs(self, busy_legs):
        legs = query(
            """SELECT leg.id, kraken_id, asset, confirmed AND can_settle
            FROM batches_leg leg JOIN batches_batch batch ON batch.id = batch_id
            WHERE account_id = %s AND direction = 'outgoing' AND batch.status <> 'completed'
            ORDER BY created_at, asset""",
            self.account.pk,
        )
        for pk, batch_id, asset, offered in legs:
            leg = batch_id, asset
            if not offered or pk in busy_legs:
                if self.stage.chance(self.plan.carelessness / 3):
                    self._request(leg)
            elif leg not in self.stage.facts.left and self._waited(leg, POLICY_SECONDS * bool(self.plan.auto_limits)):
                self._pursue(leg)

    def _pursue(self, leg):
        if self._proof_refusals[leg] < 2 or not self.venue.cannot_be_proven(*leg):
            self._request(leg)
        elif self.plan.held_legs == "overridden":
            self._request(leg, override_reason="Agreed with Kraken's desk.")
        elif self.plan.held_legs == "left" and self.last_day:
            self.stage.facts.left.add(leg)
        else:
            self.venue.pay(*leg)

    def _request(self, leg, **options):
        batch_id, asset = leg
        request = partial(request_payment, actor=self.operator, account=self.account, batch_id=batch_id, asset=asset)
        if refusal := self._do("request", f"{batch_id} {asset}", partial(request, **options)):
            self._proof_refusals[leg] += bool(PROOF_BLOCKERS & set(refusal.details.get("blockers", ())))
            self._not_before[leg] = self.stage.now + 50 + 100 * self._proof_refusals[leg]

    def _decide(self, instruction):
        approver = self.approvers[instruction.approvals.count()]
        if self._careless():
            decide, actor = self.random.choice(
                ((reject, approver), (approve, self.operator), (approve, self.approvers[0]))
            )
        else:
            decide, actor = approve, approver
        what = f"{instruction.summary}, by {actor.name}"
        refusal = self._do(decide.__name__, what, partial(decide, actor=actor, instruction=instruction))
        self._not_before[instruction.pk] = self.stage.now + (60 if refusal else self.random.choice((0, 0, 0, 130)))

    def _do(self, work, what, use_case):
        """Returns the refusal, if any."""
        self.busy = True
        try:
            with self.killer.watching(work):
                use_case()
        except Refusal as refusal:
            self.stage.count(f"{work} refused", f"{what}: {refusal.code} {refusal.details.get('blockers', '')}")
            return refusal
        self.stage.note(f"{work} {what}")
        return None

    def _waited(self, key, seconds):
        return self.stage.now >= self._not_before.setdefault(key, self.stage.now + seconds)

    def _careless(self):
        return self.stage.chance(self.plan.carelessness)
