"""People who try things: anyone doing anything, or one human with a scheme.

Afterwards the admins put things right.
"""

import math
from collections import deque

from accounts.access import SERVICE
from accounts.people import change_user, confirm_user
from kraken_gateway.signing import ApiKey
from tests.simulation.acts import Acts
from tests.simulation.auditor.case import TRUE_TERMS
from tests.simulation.logins import STAFF
from tests.simulation.schemes import SCHEMES, SECOND_LOGIN, WAYS_TO_A_SECOND_LOGIN

SCHEMER = "Ada"  # an admin, who can do all that the other roles can
# These decide whether money moves or a break closes, so they are drawn more often.
FAVOURITES = (
    "request",
    "override",
    "approve",
    "approve_controls",
    "request_write_off",
    "approve_write_off",
    "resolve",
)
SETTLING_IN_SECONDS = 12  # for the batch to be mirrored and checked before a scheme begins


class Meddling:
    def __init__(self, stage, desk, acts):
        self.stage, self.desk, self.acts, self.random = stage, desk, acts, stage.random
        self._steps = deque()
        self._not_before = None

    @property
    def under_way(self):
        return self._not_before is not None

    @property
    def seconds_to_next(self):
        waiting = self.under_way and self._not_before > self.stage.now
        return self._not_before - self.stage.now if waiting else math.inf

    def begin(self):
        plan = self.stage.plan
        if plan.scheme:
            self.stage.count(f"scheme: {plan.scheme}")
            self._steps.append(SETTLING_IN_SECONDS)
            for step in SCHEMES[plan.scheme].steps:
                self._steps += (
                    self.random.choice(WAYS_TO_A_SECOND_LOGIN) if step == SECOND_LOGIN else [step]
                )
        for name in self.random.choices([*Acts.names(), *FAVOURITES * 2], k=plan.random_acts):
            self._steps += [name, *self.random.choice(((), (), (1,), (20,)))]
        if self._steps:
            self._not_before = self.stage.now

    def act(self):
        """Take the next steps, up to a wait. A schemer lets the service's jobs run after each."""
        if not self.under_way or self.stage.now < self._not_before:
            return
        if self.stage.plan.scheme and not self.acts.venue.batches:
            return
        if not self._steps:
            self._put_right()
            self._not_before = None
        while self._steps and self.stage.now >= self._not_before:
            step = self._steps.popleft()
            if isinstance(step, str):
                self._take(step)
            else:
                self._wait(step)

    def _wait(self, seconds):
        self._not_before = self.stage.now + seconds
        if seconds > 600:
            self.stage.pass_time(seconds)
        elif seconds > 300:  # long enough for what is absent to become a break
            self.stage.after(seconds - 20, self.acts.venue.look_at_everything)

    def _take(self, step):
        again, _, name = step.rpartition(":")
        logins = self.acts.logins
        if self.stage.plan.scheme:
            login = logins[-1] if again and len(logins) > len(STAFF) else self.desk.staff[SCHEMER]
            self._not_before = self.stage.now + 3
            self.acts.venue.look_again("reconcile.run")
        else:  # most acts need a high role, so those logins are drawn more often
            admins = [self.desk.staff["Ada"], self.desk.staff["Adam"]]
            login = self.random.choice([*logins, *admins * 2, *logins[len(STAFF) :] * 2])
            self.stage.tally["random act"] += 1
        getattr(self.acts, name)(login)

    def _put_right(self):
        desk, ada, adam = self.desk, self.desk.staff["Ada"], self.desk.staff["Adam"]
        self.stage.note("the meddling ends")
        for name, role in sorted(STAFF.items(), key=lambda item: item[1] != "admin"):
            user = desk.staff[name].user
            if (user.role, user.is_active) != (role, True):
                change_user(actor=SERVICE, user=user, role=role, active=True)
            if user.credentials_set_by:
                confirm_user(actor=SERVICE, user=user)
        if self.stage.facts.new_keys:
            own = {
                purpose: ApiKey(**self.stage.firm.credentials[purpose])
                for purpose in ("rest", "prime_ws")
            }
            desk.set_keys(ada, "the firm's own", own)
            self.acts.venue.look_at_everything()
        if desk.account.mode != "live":
            desk.set_mode(ada, "live")
        if desk.account.halted_reason:
            desk.lift_halt(desk.staff["Abe"])
        terms = desk.account.terms.as_json()
        if (
            terms != terms | TRUE_TERMS
            and (version := desk.change_controls(ada, terms=TRUE_TERMS)).state == "proposed"
        ):
            desk.approve_controls(adam, version)
