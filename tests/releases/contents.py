"""What a release's database holds, as the API shows it.

Run as a script, it prints that of the current home.
"""

import base64
import json

ENCRYPTION_KEY = base64.urlsafe_b64encode(b"for practice data only".ljust(32)).decode()
LISTS = (
    "trades",
    "ledger-entries",
    "book-rows",
    "imports",
    "batches",
    "instructions",
    "breaks",
    "controls",
    "audit",
)


def contents():
    from django.test import Client

    from accounts.access import SERVICE
    from accounts.auth.tokens import issue_token
    from accounts.models import Account, User

    _, secret = issue_token(actor=SERVICE, user=User.objects.get(username="admin"), name="reading")
    client = Client(headers={"Authorization": f"Bearer {secret}", "Host": "localhost"})
    pages = {
        name: client.get(f"/api/v1/accounts/firm/{name}/", {"limit": 200}).json() for name in LISTS
    }
    assert not any(page["next"] for page in pages.values())
    return {name: page["results"][::-1] for name, page in pages.items()} | {
        "key": Account.objects.get().key("rest").key,
    }


if __name__ == "__main__":
    from primerecon.runtime import service

    with service():
        print(json.dumps(contents()))
