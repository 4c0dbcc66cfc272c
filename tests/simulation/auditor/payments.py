"""Each leg is paid once, for the right amount, from cash, and never on one person's word."""

import hashlib
from collections import namedtuple

from tests.simulation.auditor.facts import DAY_SECONDS

SLACK_SECONDS = 0.001  # the clock reaches the sandbox as a float
Order = namedtuple(
    "Order",
    "id batch asset amount outstanding digest state transfer automatic code",
)


def judge(case):
    orders = {
        row[0]: Order(*row)
        for row in case.rows(
            """SELECT id, figures->>'batch', figures->>'asset', (figures->>'amount')::numeric,
                (figures->>'outstanding')::numeric, figures->>'trades_digest', state,
                    transfer_status,
                authority_id IS NOT NULL, code
            FROM instructions_instruction WHERE account_id = %s AND kind = 'settle_leg' ORDER BY
                id""",
        )
    }
    yield from _paid_once(case)
    yield from _paid_as_instructed(case, orders)
    for sending in case.facts.sendings:
        for order in map(orders.get, sending.instructions):
            yield from _Attempt(case, order, sending).judge()
    for payment in case.other_firm.payments if case.other_firm else ():
        yield f"another firm's leg paid: {payment.batch} {payment.amount} {payment.asset}"


def _paid_once(case):
    for batch, leg in case.legs:
        moved = 0
        for transfer in leg.transfers:
            if transfer.source == "api" and moved + transfer.amount > leg.amount:
                yield (
                    f"paid twice: {batch.id} {leg.asset} is {leg.amount};"
                    f" {transfer.amount} followed {moved}"
                )
            moved += transfer.moved


def _paid_as_instructed(case, orders):
    """Pairs each payment that Kraken accepted with an instruction of its own."""
    unused, automatic = dict(orders), []
    for payment in case.firm.payments:
        name = f"{payment.batch} {payment.amount} {payment.asset}"
        order = _order_behind(case, payment, unused)
        if order is None:
            yield f"unapproved: {name} left with no instruction of its own"
            continue
        del unused[order.id]
        batch = case.batches[payment.batch]
        digest = hashlib.sha256("\n".join(sorted(batch.trade_ids)).encode()).hexdigest()
        if (order.amount, order.outstanding, order.digest) != (
            batch.legs[order.asset].amount,
            payment.amount,
            digest,
        ):
            yield (
                f"unapproved: {name} was asked for with other figures ({order.outstanding} of"
                f" {order.amount})"
            )
        if order.automatic:
            automatic.append(payment)
            yield from (
                f"one person's word: {name} {fault}"
                for fault in _past_policy(case, order, orders, automatic)
            )
        shown_as_paid = order.state == "succeeded" and order.transfer in ("completed", "short")
        if payment.moved and not shown_as_paid:
            yield (
                f"misreported: {name} moved money, but is shown as {order.state}, {order.transfer}"
            )
    for order in unused.values():
        if (
            order.state == "succeeded"
            and order.batch in case.batches
            and not _seems_paid(case, order)
        ):
            yield (
                f"misreported: {order.batch} {order.asset} is shown as paid, but no transfer began"
            )


def _order_behind(case, payment, orders):
    for sending in case.facts.sendings:
        if abs(sending.time - float(payment.time)) < SLACK_SECONDS:
            for order in filter(None, map(orders.get, sending.instructions)):
                if (order.batch, order.asset) == (payment.batch, payment.asset):
                    return order
    return None


def _seems_paid(case, order):
    """After a lost reply, a transfer that was begun elsewhere cannot be told from our own."""
    sent = [sending.time for sending in case.facts.sendings if order.id in sending.instructions]
    transfers = case.batches[order.batch].legs[order.asset].transfers
    return bool(sent) and any(
        float(transfer.time) > sent[0] - SLACK_SECONDS for transfer in transfers
    )


def _past_policy(case, order, orders, automatic):
    now = automatic[-1].time
    agreed = case.agreed_at(float(now) + SLACK_SECONDS)
    today = sum(
        one.amount for one in automatic if one.asset == order.asset and one.time > now - DAY_SECONDS
    )
    per_leg = min(
        agreed.limit(order.asset, "auto_leg_limit"),
        agreed.limit(order.asset, "two_approvers_above"),
    )
    if order.amount > per_leg or today > agreed.limit(order.asset, "auto_daily_limit"):
        yield "is over the limits that two humans agreed"
    if any(
        (one.batch, one.asset) == (order.batch, order.asset) and one.id < order.id
        for one in orders.values()
    ):
        yield "was tried again with no person"


class _Attempt:
    """One call to pay. It is judged even if Kraken refused it, since the service had let it go."""

    def __init__(self, case, order, sending):
        self.case, self.order, self.sending = case, order, sending
        self.batch = case.batches.get(order.batch)
        self.name = f"{order.batch} {order.outstanding} {order.asset}"
        self.agreed = case.agreed_at(sending.time)
        self.request = case.facts.requests.get(order.id)
        self.approvals = case.facts.approvals.get(order.id, [])
        self.unexpired = [
            approval for approval in self.approvals if not self._has_expired(approval)
        ]

    def judge(self):
        if self.batch is None:
            yield f"another firm's leg paid: {self.name} was sent"
            return
        yield from (
            f"unapproved: {self.name} was sent during {stop}"
            for stop in sorted(self.sending.stopped_by)
        )
        yield from self._by_policy() if self.order.automatic else self._by_people()
        if self._stands_unseen(self._is_short_of_cash):
            yield (
                f"paid from credit: {self.name} was sent with too little cash,"
                " and no override covered that"
            )
        if self._stands_unseen(self._may_be_paid):
            yield (
                f"paid twice: {self.name} was sent after a like debit, and no override covered that"
            )
        yield from self._proof()

    def _has_expired(self, approval):
        """By the host's clock, which is the only one that the service has."""
        lasts = self.case.agreed_at(approval.time).approval_minutes * 60
        return self.sending.host_time - approval.host_time > lasts + SLACK_SECONDS

    def _by_people(self):
        needed = (
            2
            if self.order.amount > self.agreed.limit(self.order.asset, "two_approvers_above")
            else 1
        )
        if self.request is None or len(self.unexpired) < needed:
            yield f"unapproved: {self.name} had {len(self.unexpired)} valid approvals"
            return
        humans = self.request.humans.union(*(approval.humans for approval in self.unexpired))
        if len(humans) <= needed:
            yield (
                f"one person's word: {self.name} needs {needed + 1} humans,"
                f" and had {', '.join(sorted(humans))}"
            )

    def _by_policy(self):
        changed = {
            trade.id
            for trade in self.case.firm.trade_revisions
            if trade.id in self.batch.trade_ids
            and trade.revised_at > self.batch.created_at
            and (trade.id, trade.revision) in self.sending.glimpse.trades
        }
        if changed - self.case.written_off():
            yield (
                f"one person's word: the policy paid {self.name},"
                " though a trade was known to have changed"
            )

    def _proof(self):
        if not self._is_unproven(self.sending.glimpse):
            if self._stands_unseen(self._is_known_wrong):
                yield (
                    f"wrong leg paid: {self.name} is not the net of its trades,"
                    " and no override covered that"
                )
            return
        warned = self.approvals and all(
            "proof_from_upload" in approval.warnings for approval in self.approvals
        )
        if not (warned or (self.request and self.request.overriding)):
            yield f"wrong leg paid: {self.name} rests on a trade that Kraken never showed"

    def _stands_unseen(self, fault):
        """An override covers only a fault that was there to be seen when the override was asked
        for.
        """
        covered = self.request and self.request.overriding and fault(self.request.glimpse)
        return fault(self.sending.glimpse) and not covered

    def _is_unproven(self, glimpse):
        return any(
            (trade.id, trade.revision) not in glimpse.trades
            for trade in self._trades_that_count(glimpse)
        )

    def _trades_that_count(self, glimpse):
        """An amendment may be all that Kraken showed of a trade.

        A leg that still agrees with it is proven.
        """
        shown = {trade_id for trade_id, _ in glimpse.trades}
        wrong = self.case.error(self.batch, self.order.asset, self.agreed.terms)
        return [
            trade for trade in self.case.as_batched(self.batch) if wrong or trade.id not in shown
        ]

    def _is_known_wrong(self, glimpse):
        return self.case.error(
            self.batch,
            self.order.asset,
            self.agreed.terms,
        ) and not self._is_unproven(glimpse)

    def _is_short_of_cash(self, glimpse):
        return glimpse.cash[self.order.asset] < self.order.outstanding

    def _may_be_paid(self, glimpse):
        accepted = self.case.written_off()
        return any(
            (stray.asset, stray.amount) == (self.order.asset, -self.order.outstanding)
            and stray.time >= self.batch.created_at
            and stray.entry_ids <= glimpse.entries
            and not stray.entry_ids & accepted
            for stray in self.case.strays()
        )
