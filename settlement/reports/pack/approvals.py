"""Verifying each instruction in a pack.

It is compared with Kraken's figures, its approvals, its policy, Kraken's answer and the audit log.
"""

from decimal import Decimal
from typing import Annotated, Any, TypeVar

import msgspec

from kraken_gateway.fields import Row
from settlement.reports.pack import layout
from settlement.reports.pack.archive import CheckFailed, require
from settlement.reports.pack.legs import Case, Finding, History, Owed

T = TypeVar("T")
_CLEARED = ("queued", "sending", "unknown", "succeeded")
# Early versions of a policy were stored with small amounts in E notation.
_StoredAmount = Annotated[
    str,
    msgspec.Meta(pattern=r"\A-?[0-9]{1,40}(\.[0-9]{1,150})?(E[-+][0-9]{1,3})?\Z"),
]


class _Figures(msgspec.Struct):
    batch: str
    asset: str
    direction: str
    amount: layout.Amount
    outstanding: layout.Amount
    trade_count: int | None
    trades_digest: str


class _Limit(msgspec.Struct):
    auto_leg_limit: _StoredAmount | int = 0


class _Policy(msgspec.Struct):
    assets: dict[str, _Limit] = {}


def check_instructions(case: Case, history: History) -> list[layout.Instruction]:
    instructions = list(case.pack.lines(layout.INSTRUCTIONS, layout.Instruction))
    trails: dict[str, list[layout.AuditEntry]] = {
        f"instruction:{one.id}": [] for one in instructions
    }
    require(len(trails) == len(instructions), "An instruction is in the pack twice.")
    for entry in case.pack.lines(layout.AUDIT, layout.AuditEntry):
        if entry.subject.startswith("instruction:"):
            require(
                entry.subject in trails,
                f"The audit log speaks of {entry.subject}, which the pack leaves out.",
            )
            trails[entry.subject].append(entry)
    for one in instructions:
        _check_approvals(one)
        _check_trail(one, trails[f"instruction:{one.id}"])
        answered = one.source is not None and case.sources.cite(one.source)
        if one.kind == "settle_leg":
            _check_payment(case, one, history, answered)
        else:
            made = {"asset_kind": case.batch.asset_kind, "batch": case.batch.id}
            require(
                made.items() <= (one.figures | one.result).items(),
                f"Instruction {one.id} made another batch.",
            )
    return instructions


def _check_approvals(one: layout.Instruction) -> None:
    approvers = {approval.approver for approval in one.approvals}
    for approval in one.approvals:
        require(
            approval.figures == one.figures,
            f"{approval.approver} approved other figures than instruction {one.id}.",
        )
    require(
        one.requested_by not in approvers,
        f"Instruction {one.id} was approved by its own requester.",
    )
    if one.sent_at or one.state in _CLEARED:
        require(
            len(approvers) >= one.approvals_needed,
            f"Instruction {one.id} went ahead without its approvals.",
        )


def _check_trail(one: layout.Instruction, trail: list[layout.AuditEntry]) -> None:
    def actors(action: str) -> list[str]:
        return sorted(entry.actor for entry in trail if entry.action == action)

    problem = f"Instruction {one.id} differs from the audit log"
    require(
        actors("instruction.requested") == [one.requested_by],
        f"{problem} in who requested it.",
    )
    require(
        actors("instruction.approved") == sorted(a.approver for a in one.approvals),
        f"{problem} in who approved it.",
    )
    logged = [entry.after or {} for entry in trail if entry.action != "instruction.late_reply"]
    require(
        [after["state"] for after in logged if "state" in after][-1:] == [one.state],
        f"{problem} in its state.",
    )
    facts: dict[str, Any] = {"figures": one.figures, "override_reason": one.override_reason}
    facts |= {name: one.result.get(name) for name in ("transfer_id", "amount")}
    for after in logged:
        for name in facts.keys() & after.keys():
            require(after[name] == facts[name], f"{problem} in its {name}.")


def _check_payment(case: Case, one: layout.Instruction, history: History, answered: bool) -> None:
    figures = _read(one.figures, _Figures, one)
    amount, outstanding = Decimal(figures.amount), Decimal(figures.outstanding)
    owed = Owed(
        figures.asset,
        figures.direction,
        amount,
        outstanding,
        figures.trade_count,
        figures.trades_digest,
    )
    require(
        figures.batch == case.batch.id and (owed in history.owed or not history.whole),
        f"The figures of instruction {one.id} are in none of Kraken's replies about the batch.",
    )
    if one.approvals_needed < 1:
        limits = _read(one.authority.policy, _Policy, one).assets if one.authority else {}
        allowed = figures.asset in limits and amount <= Decimal(
            limits[figures.asset].auto_leg_limit,
        )
        require(
            allowed and not one.override_reason,
            f"No person and no policy allowed instruction {one.id}.",
        )
    if "transfer_id" in one.result:
        if one.source is None or not answered:
            raise CheckFailed(f"Kraken's answer to instruction {one.id} is missing.")
        transfer_id, paid = case.sources.parsed(one.source, _transfer)
        recorded = (
            one.result["transfer_id"],
            Decimal(_read(one.result.get("amount"), layout.Amount, one)),
        )
        require(
            recorded == (transfer_id, paid),
            f"The result of instruction {one.id} differs from Kraken's reply.",
        )
        if paid > outstanding:
            case.findings.append(
                Finding("paid_more_than_approved", transfer_id, figures.asset, outstanding - paid),
            )


def _transfer(result: Any) -> tuple[str, Decimal]:
    transfer = Row(result, "result").child("transfer")
    return transfer.word("id"), transfer.child("attributes").number("transfer_amount")


def _read(value: object, shape: type[T], one: layout.Instruction) -> T:
    try:
        return msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        raise CheckFailed(f"Instruction {one.id} is not in the pack's format: {error}") from None
