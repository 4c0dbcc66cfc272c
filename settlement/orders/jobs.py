from settlement.jobs.registry import job
from settlement.orders.futures import poll_futures
from settlement.orders.spot import poll_spot_orders

job("orders.spot", queue="polling", every_seconds=60)(poll_spot_orders)
job("orders.futures", queue="polling", every_seconds=15)(poll_futures)
