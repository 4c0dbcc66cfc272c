"""Seeded trading days through the real service, PostgreSQL and the sandbox, judged by an
independent auditor.

    python -m tests.simulation --seeds 1000      # seeds 0 to 999, on every core
    python -m tests.simulation --replay 17       # one seed, with its plan and its trace

plan.py draws a day from a seed, opening.py sets it up, and day.py plays it in rounds. In each
round:

- Kraken acts (venue.py), and the host's clock may step or the service go down (host.py).
- The firm's people do their work (people.py). Others meddle (meddling.py), with any act (acts.py)
  or with a purpose (schemes.py), and upload books and forgeries (files.py). All of them use a login
  (logins.py) at the desk (desk.py).
- Jobs are delivered (workers.py), while calls go wrong (line.py), the process is killed (kills.py)
  and a job stalls as others overtake it (stalls.py).

The desk and witness.py note who did what, and what was known and announced when. The package
`auditor` then compares the database with those notes and with the sandbox's own record.

One thing happens at a time, which is what makes a seed replay. Races for a lock need real threads
or processes.
"""
