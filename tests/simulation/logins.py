"""Logins, and the real humans behind them."""

from dataclasses import dataclass, field

from accounts.access import SERVICE, Actor
from accounts.models import User
from accounts.people import add_user

PASSWORD = "a long pass phrase"
STAFF = {
    "Olga": "operator",
    "Abe": "approver",
    "Alma": "approver",
    "Ada": "admin",
    "Adam": "admin",
    "Vera": "viewer",
}


@dataclass
class Login:
    """One human's way into one user. After a reset of its password, a user has two of these."""

    human: str
    username: str
    # humans who told the service that the login is independent
    vouched_by: set[str] = field(default_factory=set)

    @property
    def humans(self):
        """Those on whose word an act through this login rests."""
        return {self.human} | self.vouched_by

    @property
    def user(self):
        return User.objects.get(username=self.username)

    @property
    def actor(self):
        return Actor(self.user)

    def __str__(self):
        return self.human if self.human == self.username else f"{self.human} as {self.username}"


def hire_staff():
    """Each human's own login, by name.

    They are made on the host, so each is independent of the rest.
    """
    for name, role in STAFF.items():
        add_user(
            actor=SERVICE,
            name=name,
            role=role,
            password=PASSWORD if role == "admin" else None,
        )
    return {name: Login(name, name) for name in STAFF}
