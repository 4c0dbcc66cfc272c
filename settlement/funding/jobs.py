from accounts.models import Account
from settlement.funding.alerts import announce_shortfalls
from settlement.funding.projection import project
from settlement.funding.subaccounts import link_registration
from settlement.funding.transfer_movements import follow_deallocations, match_entries
from settlement.funding.variance import drop_old_projections, keep_forecasts
from settlement.jobs.registry import job


@job("funding.forecast", queue="checks", every_seconds=10)
def update_forecast(account: Account) -> None:
    project(account)
    announce_shortfalls(account)
    keep_forecasts(account)
    drop_old_projections(account)


@job("funding.trace", queue="polling", every_seconds=15)
def trace_transfers(account: Account) -> None:
    match_entries(account)
    follow_deallocations(account)


job("funding.subaccounts", queue="checks", every_seconds=3600)(link_registration)
