"""Seeded trading days through the real service, PostgreSQL and the sandbox, judged by an independent auditor.

    python -m tests.simulation --seeds 1000      # seeds 0 to 999, on every core
    python -m tests.simulation --replay 17       # one seed, with its plan and its trace

plan.py draws a day from a seed, and day.py plays it in rounds: Kraken acts (venue.py), people act (people.py), and
jobs are delivered (workers.py), while calls go wrong (line.py), the process is killed (kills.py) and a job stalls as
others overtake it (stalls.py). Then auditor.py compares the database with the sandbox's own record.

One thing happens at a time, which is what makes a seed replay. Races for a lock need real threads or processes.
"""
