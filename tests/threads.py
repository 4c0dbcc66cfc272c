import threading
from concurrent.futures import ThreadPoolExecutor

from django.db import connection

from accounts.errors import Refusal


def at_once(*calls, expected=Refusal):
    """Run each call on its own thread and connection, released together, and give what each
    returned.

    An exception of the `expected` type or types is given as that call's result. Any other is a
    crash, and is raised.
    """
    start = threading.Barrier(len(calls))

    def run(call):
        start.wait()
        try:
            return call()
        except expected as error:
            return error
        finally:
            connection.close()

    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(run, calls))
