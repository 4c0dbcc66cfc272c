"""An operator and an approver at work on orders."""

from accounts.models import Account
from settlement.instructions.decisions import approve
from settlement.instructions.kinds.orders.futures_requests import request_futures_batch
from settlement.instructions.kinds.orders.parser import parse_futures_steps, parse_orders
from settlement.instructions.kinds.orders.requests import request_cancel, request_spot_orders

LIMITS = {"max_value": "200000", "max_price_distance_percent": "10"}
PAST_DEADLINE = 41


def market(**fields):
    return {"side": "buy", "order_type": "market", "quantity": "0.1"} | fields


def limit(**fields):
    return market(order_type="limit", limit_price="60000") | fields


def send(**fields):
    order = {
        "symbol": "PF_XBTUSD",
        "side": "buy",
        "order_type": "lmt",
        "size": "0.1",
        "limit_price": "60000",
    }
    return {"action": "send"} | order | fields


class Desk:
    def __init__(self, world):
        self.world, self.firm, self.account = world, world.firm, world.account
        self.policy(orders=LIMITS)
        world.run("mirror.reference")

    def policy(self, **changes):
        self.change(stored_policy=self.account.stored_policy | changes)

    def change(self, **fields):
        Account.objects.filter(pk=self.account.pk).update(**fields)
        self.account.refresh_from_db()

    def ask(self, *orders, pair="BTC/USD"):
        return request_spot_orders(
            actor=self.world.operator,
            account=self.account,
            pair=pair,
            orders=parse_orders(orders),
        )

    def ask_futures(self, *steps):
        return request_futures_batch(
            actor=self.world.operator,
            account=self.account,
            steps=parse_futures_steps(steps),
        )

    def ask_cancel(self, *order_ids):
        return request_cancel(actor=self.world.operator, account=self.account, order_ids=order_ids)

    def approve(self, instruction):
        return approve(actor=self.world.approver, instruction=instruction)

    def send(self, instruction):
        self.approve(instruction)
        return self.after(0, instruction)

    def place(self, *orders):
        [instruction] = self.ask(*orders)
        return self.send(instruction)

    def after(self, seconds, instruction):
        self.world.clock.shift(seconds)
        self.world.run("instructions.run")
        instruction.refresh_from_db()
        return instruction

    def looked_twice(self, instruction):
        return self.after(61, self.after(PAST_DEADLINE, instruction))

    def orders(self, *fields):
        return list(self.account.orders.order_by("id").values_list(*fields, flat=len(fields) == 1))


def state(instruction):
    return instruction.state, instruction.code


def outcomes(instruction):
    return [row["outcome"] for row in instruction.result["results"]]
