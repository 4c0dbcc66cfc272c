"""The triggers that chain audit entries as their transaction commits.

audit_verifier.py recomputes what they write.

The chain's lock must be the last that a transaction takes, or it could deadlock with a foreign key,
which is also checked at commit. So the first trigger only queues the second, which then runs after
every other deferred check.
"""

import pgtrigger

GENESIS = "0" * 64

_QUEUE = "INSERT INTO accounts_auditlink (entry_id, digest) VALUES (NEW.id, ''); RETURN NULL;"
# A migration holds this text, so it must not change. A backslash joins two lines into one.
_LINK = f"""
    INSERT INTO accounts_audithead AS head (id, position, digest) VALUES (1, 1, '{GENESIS}')
    ON CONFLICT (id) DO UPDATE SET position = head.position + 1
    RETURNING head.position, head.digest INTO place, previous;

    SELECT encode(sha256(convert_to(
        string_agg(coalesce(octet_length(convert_to(part, 'UTF8')) || ':' || part, '-'), \
'' ORDER BY number), 'UTF8'
    )), 'hex') INTO hashed
    FROM accounts_auditentry entry, unnest(ARRAY[
        previous, place::text, entry.id::text, \
to_char(entry.at AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS.US'),
        entry.actor, entry.via, entry.account_id::text, entry.action, entry.subject,
        entry.before::text, entry.after::text, entry.trace_id, entry.request_id
    ]) WITH ORDINALITY AS parts (part, number)
    WHERE entry.id = NEW.entry_id;

    UPDATE accounts_auditlink SET position = place, digest = hashed WHERE entry_id = NEW.entry_id;
    UPDATE accounts_audithead SET digest = hashed WHERE id = 1;
    RETURN NULL;
"""


def queue_link() -> pgtrigger.Trigger:
    return _at_commit("queue_link", _QUEUE, [])


def link() -> pgtrigger.Trigger:
    return _at_commit(
        "link",
        _LINK,
        [("place", "bigint"), ("previous", "text"), ("hashed", "text")],
    )


def _at_commit(name: str, body: str, variables: list[tuple[str, str]]) -> pgtrigger.Trigger:
    return pgtrigger.Trigger(
        name=name,
        when=pgtrigger.After,
        operation=pgtrigger.Insert,
        timing=pgtrigger.Deferred,
        declare=variables,
        func=body,
    )
