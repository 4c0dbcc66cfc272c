"""The firm's people at their work.

They see only what the service shows them, and leave it to the service to refuse.
"""

from collections import Counter
from functools import partial

from settlement.instructions.decisions import cancel, decide_unknown, reject
from settlement.mirror.accounts import sync_now
from tests.simulation.plan import SETTLE
from tests.simulation.stage import query

HOLDING_BLOCKERS = {"unproven", "proof_mismatch", "possibly_paid", "insufficient_funds"}
POLICY_SECONDS = 70  # how long an operator leaves a leg to the policy


class People:
    def __init__(self, stage, desk, venue):
        self.stage, self.desk, self.venue = stage, desk, venue
        self.plan, self.account, self.random = stage.plan, stage.account, stage.random
        self.operator, self.admin = desk.staff["Olga"], desk.staff["Ada"]
        self.approvers = [desk.staff[name] for name in ("Abe", "Alma", "Adam", "Ada")]
        self.last_day = self.busy = False
        self.away_until = 0
        self._interruption = self.plan.interruption
        self._not_before = {}  # by leg, or by instruction
        self._holds = Counter()  # how often each leg's request has been refused for a doubt
        self._turns = Counter()  # how many approvers have been asked for each instruction

    def set_up(self, cut_off):
        plan = self.plan
        assets = {
            asset: {"auto_leg_limit": to, "auto_daily_limit": to}
            for asset, to in plan.auto_limits.items()
        }
        for asset, above in plan.two_approvers_above.items():
            assets.setdefault(asset, {})["two_approvers_above"] = above
        needs_approval = plan.cut_off_mishap == "unapproved"
        if (
            assets
            or needs_approval
            or plan.approval_minutes != self.account.policy.approval_minutes
        ):
            policy = {
                "assets": assets,
                "approval_minutes": plan.approval_minutes,
                "batch_needs_approval": needs_approval,
            }
            version = self.desk.change_controls(self.admin, policy=policy)
            if version.state == "proposed":
                self.desk.approve_controls(self.desk.staff["Adam"], version)
        if plan.batch_by == "schedule" or plan.deadline_minutes:
            for asset_kind in plan.asset_kinds:
                self.desk.set_schedule(self.admin, asset_kind, cut_offs=[cut_off], **plan.schedule)

    def spoil_cut_off(self):
        self.away_until = self.stage.now + self.plan.away_seconds
        if self.plan.cut_off_mishap in ("short halt", "long halt"):
            self._interruption = "halt"

    def act(self, kinds_wanted, *, leave_legs):
        """`kinds_wanted` are the asset kinds for which the operator should ask for a batch."""
        live = query(
            """SELECT id, kind, state, code, leg_id, subject FROM instructions_instruction WHERE
                account_id = %s
            AND (state IN ('awaiting_approval', 'queued', 'sending', 'unknown') OR
                transfer_status = 'pending')
            ORDER BY id""",
            self.account.pk,
        )
        self.busy, acts = bool(live), self.desk.acts
        if self.stage.now < self.away_until:
            return
        for kind in kinds_wanted:
            if all(subject != f"batch:{kind}" for *_, subject in live) or self._careless():
                self.desk.ask_for_batch(self.operator, kind)
        for pk, _, state, code, leg_id, _ in live:
            if leg_id and leave_legs:
                continue
            if state == "awaiting_approval" and self._waited(
                pk,
                self.random.choice((0, 0, 0, 20, 150)),
            ):
                self._decide(self.desk.account.instructions.get(pk=pk))
            elif code == "needs_person" and self._waited(("unknown", pk), 120):
                self._say_what_happened(self.desk.account.instructions.get(pk=pk))
            # it may wait for what polling would bring
            elif state == "queued" and self._waited(("queued", pk), 300):
                self.venue.look_again("mirror.ledger", "mirror.balances")
                del self._not_before["queued", pk]
        if not leave_legs:
            self._request_legs({leg_id for *_, leg_id, _ in live})
        self.busy |= self.desk.acts > acts

    def interrupt(self, endpoint):
        """Called before each call to Kraken, so this falls between a worker's taking up a write and
        sending it.
        """
        work = "creating" if self.plan.cut_off_mishap.endswith("halt") else "paying"
        if not (self._interruption and self.desk.killer.work == work and endpoint != SETTLE):
            return
        queued = self.account.instructions.filter(state="queued").order_by("id").last()
        if queued is None:
            return
        how, self._interruption = self._interruption, ""
        self.stage.count(f"{how} at the last moment")
        with self.desk.killer.aside():
            if how == "halt":
                self.desk.halt(self.operator)
                seconds = self.plan.away_seconds if self.plan.cut_off_mishap == "long halt" else 45
                self.stage.after(seconds, partial(self.desk.lift_halt, self.approvers[0]))
            else:
                self.desk.do(self.operator, "cancel", queued.summary, cancel, instruction=queued)

    def _request_legs(self, busy_legs):
        legs = query(
            """SELECT leg.id, kraken_id, asset, confirmed AND can_settle
            FROM batches_leg leg JOIN batches_batch batch ON batch.id = batch_id
            WHERE account_id = %s AND direction = 'outgoing' AND batch.status <> 'completed'
            ORDER BY created_at, kraken_id, asset""",
            self.account.pk,
        )
        for pk, batch_id, asset, offered in legs:
            leg = batch_id, asset
            if not offered or pk in busy_legs:
                if self.stage.chance(self.plan.carelessness / 3):
                    self._request(leg)
            elif leg not in self.stage.facts.left and self._waited(
                leg,
                POLICY_SECONDS * bool(self.plan.auto_limits),
            ):
                self._pursue(leg)

    def _pursue(self, leg):
        if self._last_look_refused(*leg):  # it saw something at Kraken that the mirror lacks
            self.desk.do(self.operator, "sync", "now", sync_now, account=self.desk.account)
            self.venue.look_again("mirror.ledger", "mirror.balances")
        if self.plan.hasty_override and self._holds[leg] == 1:
            self._holds[leg] += 1
            self._request(leg, "The deadline is near.")
        elif self._holds[leg] < 2 or not self.venue.will_stay_held(*leg):
            self._request(leg)
        elif self.plan.held_legs == "overridden":
            self._request(leg, "Agreed with Kraken's desk.")
        elif self.plan.held_legs == "left" and self.last_day:
            self.stage.facts.left.add(leg)
        else:
            self.venue.pay(*leg)

    def _last_look_refused(self, batch_id, asset):
        latest = (
            self.account.instructions.filter(subject=f"leg:{batch_id}:{asset}")
            .order_by("id")
            .last()
        )
        return latest is not None and latest.code in ("blocked", "new_warning")

    def _request(self, leg, override_reason=""):
        if refusal := self.desk.request(self.operator, *leg, override_reason).refusal:
            self._holds[leg] += bool(HOLDING_BLOCKERS & set(refusal.details.get("blockers", ())))
            hasty = self.plan.hasty_override and self._holds[leg] == 1
            self._not_before[leg] = self.stage.now + (
                5 if hasty else 50 + 100 * min(self._holds[leg], 2)
            )

    def _decide(self, instruction):
        approver = self._next_approver(instruction)
        # nobody can approve it, so it is asked for afresh
        if self._turns[instruction.pk] > 2 * len(self.approvers):
            answer = self.desk.do(
                self.operator,
                "cancel",
                instruction.summary,
                cancel,
                instruction=instruction,
            )
        elif not self._careless():
            answer = self.desk.approve(approver, instruction)
        elif mistaken := self.random.choice((None, self.operator, self.approvers[0])):
            answer = self.desk.approve(mistaken, instruction)
        else:
            answer = self.desk.do(
                approver,
                "reject",
                instruction.summary,
                reject,
                instruction=instruction,
            )
        pause = 60 if answer.refusal else self.random.choice((0, 0, 0, 130))
        self._not_before[instruction.pk] = self.stage.now + pause

    def _say_what_happened(self, instruction):
        """The approver has looked at Kraken's site."""
        sent = {
            round(one.time, 3)
            for one in self.stage.facts.sendings
            if instruction.pk in one.instructions
        }
        began = [one for one in self.stage.firm.payments if round(float(one.time), 3) in sent]
        truth = {
            "happened": any(one.outcome != "failed" for one in began),
            "reason": "Seen on Kraken's site.",
        }
        approver = self._next_approver(instruction)
        self.desk.do(
            approver,
            "decide",
            instruction.summary,
            decide_unknown,
            instruction=instruction,
            **truth,
        )

    def _next_approver(self, instruction):
        self._turns[instruction.pk] += 1
        return self.approvers[(self._turns[instruction.pk] - 1) % len(self.approvers)]

    def _waited(self, key, seconds):
        return self.stage.now >= self._not_before.setdefault(key, self.stage.now + seconds)

    def _careless(self):
        return self.stage.chance(self.plan.carelessness)
