"""What befalls the host: its clock steps and is corrected, and the service is down for a while."""

from functools import partial

READS = ("batches.follow", "mirror.balances", "mirror.ledger", "reconcile.run")


class Host:
    def __init__(self, stage, look_again):
        self.stage, self.look_again = stage, look_again

    def spoil_cut_off(self):
        plan = self.stage.plan
        for after, ahead, lasts in plan.clock_steps:
            self.stage.after(after, partial(self._step, ahead, lasts))
        if plan.outage:
            after, lasts = plan.outage
            self.stage.after(after, partial(self._go_down, lasts))

    def _step(self, ahead, lasts):
        stage = self.stage
        if stage.clock.ahead_seconds:
            return
        stage.count(
            f"clock stepped {'forward' if ahead > 0 else 'back'}",
            f"({ahead} s, for {lasts} s)",
        )
        stage.clock.set_host_ahead(ahead)
        stage.after(lasts, partial(self._correct, stage.clock.true_time()))
        self.look_again(*READS)  # so that something is read, and stamped, at the wrong time

    def _correct(self, since):
        clock = self.stage.clock
        self.stage.facts.wrong_clocks.append((since, clock.true_time(), clock.ahead_seconds))
        clock.set_host_ahead(0)
        self.stage.note("the clock is corrected")
        # While the clock is far out, Kraken refuses the stream and a list may end too early.
        self.look_again("mirror.prime", "batches.list")

    def _go_down(self, seconds):
        self.stage.count("outage", f"({seconds} s)")
        self.stage.pass_time(seconds)
