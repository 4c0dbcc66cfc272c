"""Each page and API route on a small account and on a large one, asked by turns so that noise falls
on both.
"""

from http import HTTPStatus
from statistics import median

from benchmarks.bench import Bench, say
from benchmarks.children import Call, WrongAnswer, child
from benchmarks.report import print_table, verdict

MAX_GROWTH = 1.5
REPEATS = 9
# every route that takes only a POST would log its refusal
_QUIET = {"PRIMERECON_LOG_LEVEL": "ERROR"}


def measure(bench: Bench, small: int, large: int) -> None:
    urls = bench.furnished(small), bench.furnished(large)
    say("Visiting the pages")
    times, left_out = {}, []
    with child(urls[0], **_QUIET) as on_small, child(urls[1], **_QUIET) as on_large:
        sides = [(call, call("visiting.addresses").value) for call in (on_small, on_large)]
        for route, address in sides[0][1].items():
            visits = [(call, addresses[route]) for call, addresses in sides]
            status = _status(route, visits) if address else "no such record"
            if status == HTTPStatus.OK:
                turns = [
                    [call("visiting.visit", at).value[1] for call, at in visits]
                    for _ in range(REPEATS)
                ]
                times[route] = [median(side) for side in zip(*turns, strict=True)]
            elif status != HTTPStatus.METHOD_NOT_ALLOWED:
                left_out.append((f"`{route}`", status))
    rows = sorted(
        ((after / before, route, before, after) for route, (before, after) in times.items()),
        reverse=True,
    )
    print_table(
        [
            "Page or route",
            f"{small:,} trades, ms",
            f"{large:,} trades, ms",
            "Ratio",
            f"At most {MAX_GROWTH}",
        ],
        (
            [
                f"`{route}`",
                f"{before * 1000:.1f}",
                f"{after * 1000:.1f}",
                f"{ratio:.2f}",
                verdict(ratio <= MAX_GROWTH),
            ]
            for ratio, route, before, after in rows
        ),
    )
    print(f"{sum(ratio <= MAX_GROWTH for ratio, *_ in rows)} of {len(rows)} meet the target.")
    print_table(["Not measured", "Because"], left_out)


def _status(route: str, visits: list[tuple[Call, str]]) -> int:
    """Also warms the caches."""
    small, large = (call("visiting.visit", address).value[0] for call, address in visits)
    if small != large or small == HTTPStatus.INTERNAL_SERVER_ERROR:
        raise WrongAnswer(
            f"{route} answers {small} on the small account and {large} on the large one",
        )
    return int(small)
