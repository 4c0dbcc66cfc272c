"""Judges a day from the sandbox's own record, the simulation's notes and plain SQL.

The auditor imports nothing of the service, and nets for itself. Each module here judges one
subject.
"""

from tests.simulation.auditor import breaks, calls, deadlines, finishing, mirror, payments
from tests.simulation.auditor.case import Case


def audit(firm, other_firm, query, account_id, facts):
    """Each problem, as a line that begins with the promise that it breaks."""
    case = Case(firm, other_firm, lambda sql: query(sql, account_id), facts)
    subjects = (payments, calls, mirror, breaks, deadlines, finishing)
    return [problem for subject in subjects for problem in subject.judge(case)]
