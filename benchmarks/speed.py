"""Import, match, recheck and proof, each beside what it is held against."""

from collections.abc import Iterator
from statistics import median

from benchmarks.bench import Bench, run, say, tidy
from benchmarks.children import Result, child
from benchmarks.report import duration, print_table, verdict

MAX_MB = 250
REPEATS = 3
Figures = dict[str, Result]
_OURS = (
    "Import trades",
    "Import books",
    "Import trades again",
    "Full match",
    "Recheck",
    "Prove a batch",
)
# Ours, what it is held against, and the most that ours may take as a multiple of that.
_TARGETS = (
    ("Import trades", "Raw COPY of trades", 2),
    ("Import trades again", "Raw COPY of trades", None),
    ("Import books", "Raw COPY of books", None),
    ("Full match", "datacompy", 1 / 3),
    ("Full match", "Polars", 1),
    ("Recheck", "Polars", 1 / 10),
    ("Prove a batch", "Bare GROUP BY", 3),
    ("Files to answer", "datacompy", None),
    ("Files to answer", "Polars", None),
)


def measure(bench: Bench, sizes: list[int]) -> None:
    figures = {size: _at_size(bench, size) for size in sizes}
    print_table(
        ["Work", *(f"{size:,} trades{unit}" for size in sizes for unit in ("", ", peak MB"))],
        (
            [
                name,
                *(
                    cell
                    for size in sizes
                    for cell in (duration(figures[size][name][0]), figures[size][name][1])
                ),
            ]
            for name in figures[sizes[0]]
        ),
    )
    print_table(["Ratio", "Trades", "Measured", "Target", "Result"], _ratios(figures))


def _at_size(bench: Bench, size: int) -> Figures:
    url, data, trades, books, first_match = bench.loaded(size)
    steps = (trades, books, first_match)
    figures = {
        "Import trades": trades,
        "Import books": books,
        "First match, straight after": first_match,
        "Files to answer": Result(
            sum(step.value for step in steps),
            max(step.peak_mb for step in steps),
        ),
    }
    say(f"Matching {size:,} trades beside the peers")
    rounds = [
        (
            run(url, "work.full_match", data),
            _peer(bench, "with_datacompy", data),
            _peer(bench, "with_polars", data),
        )
        for _ in range(REPEATS)
    ]
    for name, results in zip(
        ("Full match", "datacompy", "Polars"),
        zip(*rounds, strict=True),
        strict=True,
    ):
        figures[name] = Result(
            median(one.value for one in results),
            max(one.peak_mb for one in results),
        )
    figures["Recheck"] = run(url, "work.recheck", data)
    say(f"Copying {size:,} trades, and importing them again")
    for name, table in (("trades", "mirror_trade"), ("books", "imports_bookrow")):
        figures[f"Raw COPY of {name}"] = run(url, "work.raw_copy", table, data.folder / "dump")
    figures["Read the trades file, storing nothing"] = run(url, "work.read_only", data.trades)
    tidy(url)
    figures["Import trades again"] = run(url, "work.import_file", data, data.trades, True)
    (ours, bare), peak_mb = run(url, "work.prove_batch", data)
    return figures | {
        "Prove a batch": Result(ours, peak_mb),
        "Bare GROUP BY": Result(bare, peak_mb),
    }


def _peer(bench: Bench, name: str, *args: object) -> Result:
    with child(import_path=bench.peers) as call:
        return call(f"peers.{name}", *args)


def _ratios(figures: dict[int, Figures]) -> Iterator[list[str]]:
    for ours, theirs, most in _TARGETS:
        for size, at_size in figures.items():
            yield _ratio(
                f"{ours} / {theirs}",
                f"{size:,}",
                at_size[ours].value / at_size[theirs].value,
                most,
            )
    small, large = min(figures), max(figures)
    growth = figures[large]["Recheck"].value / figures[small]["Recheck"].value
    yield _ratio("Recheck, large / small", f"{large:,} / {small:,}", growth, 2)
    for size, at_size in figures.items():
        peak = max(at_size[name].peak_mb for name in _OURS)
        yield [
            "Our highest peak memory",
            f"{size:,}",
            f"{peak} MB",
            f"under {MAX_MB} MB",
            verdict(peak < MAX_MB),
        ]


def _ratio(name: str, size: str, ratio: float, most: float | None) -> list[str]:
    return [
        name,
        size,
        f"{ratio:.2f}",
        *(("none", "") if most is None else (f"{most:.2g}", verdict(ratio <= most))),
    ]
