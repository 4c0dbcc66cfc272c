"""The service makes no call that it should have known better than to make."""

from collections import Counter

NEVER = (
    "EAPI:Invalid nonce",
    "EOTC:Conflict:settlement batch is not confirmed",
    "EOTC:Conflict:settlement batch leg is locked",
)


def judge(case):
    facts = case.facts
    refusals = Counter(call.error for call in case.firm.calls)
    # One call finds the lockout. A new key is tried at once, and a step of the clock can make the
    # wait seem over.
    if refusals["EGeneral:Temporary lockout"] > 1 + facts.new_keys + len(facts.wrong_clocks):
        yield "careless call: Kraken was called again during a lockout"
    overridden = any(request.overriding for request in facts.requests.values())
    for error in NEVER if overridden else (*NEVER, "EOTC:Conflict:insufficient funds"):
        if refusals[error]:
            yield f"careless call: Kraken had to answer {error}"
    [(attempts,)] = case.rows(
        (
            "SELECT sum(attempts) FROM instructions_instruction WHERE account_id = %s AND kind ="
            " 'create_batch'"
        ),
    )
    if sum(call.endpoint == "CreatePrimeSettlementBatch" for call in case.firm.calls) > (
        attempts or 0
    ):
        yield "careless call: a batch was asked for with no instruction"
