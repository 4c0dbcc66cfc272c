from settlement.events.deliveries import prune
from settlement.events.feed import number_events
from settlement.events.routes import route_events
from settlement.events.sender import destinations_owed, send_due
from settlement.jobs.queue import wake
from settlement.jobs.registry import job


# It looks every second instead of being woken, so that emitting costs a payment one insert and
# nothing more.
@job("events.publish", queue="polling", every_seconds=1, per_account=False)
def publish() -> None:
    number_events()
    route_events()
    if destinations_owed().exists():
        wake(None, "events.send")


job("events.send", queue="polling", every_seconds=60, per_account=False, detached=True)(send_due)
job("events.prune", queue="bulk", every_seconds=3600, per_account=False)(prune)
