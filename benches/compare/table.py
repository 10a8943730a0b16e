"""Turns measurements into the table of ratios and the table of absolute figures."""

from collections.abc import Iterable
from statistics import median

from harness.markdown import figure, table, verdict
from pairs import Measured
from rows import Row
from sample import Sample


def middle(values: Iterable[float | None]) -> str:
    known = [value for value in values if value is not None]
    return figure(median(known)) if known else ""


def ratios(all_measured: list[Measured], kernel: str) -> str:
    def line(measured: Measured) -> list[str]:
        (row, rival), each = (side.row for side in measured.sides), measured.ratios()
        target = row.target(kernel)
        return [
            row.work,
            f"{rival.title}, {rival.work}",
            f"{median(each):.2f}",
            f"{min(each):.2f} to {max(each):.2f}",
            f"{target:g}" if target else "",
            verdict(median(each) >= target) if target else "",
        ]

    lines = [line(measured) for measured in all_measured if len(measured.sides) == 2]
    columns = [f"Work, with the `{kernel}` kernel", "Against", "Ratio:", "Range:", "Target:"]
    return table([*columns, "Result"], lines) if lines else ""


def details(all_measured: list[Measured]) -> str:
    def line(row: Row, runs: list[Sample]) -> list[str]:
        per_cpu = [run.per_cpu_second for run in runs]
        return [
            row.title,
            row.work,
            runs[0].signatures,
            middle(run.per_second for run in runs),
            middle(per_cpu),
            f"{(max(per_cpu) - min(per_cpu)) / median(per_cpu):.0%}",
            middle(run.p50_us for run in runs),
            middle(run.p99_us for run in runs),
        ]

    samples: dict[tuple[str, str], tuple[Row, list[Sample]]] = {}
    for side in (side for measured in all_measured for side in measured.sides):
        samples.setdefault((side.row.title, side.row.work), (side.row, []))[1].extend(side.samples)
    columns = ["Server", "Work", "Signatures, signers", "Per second:", "Per CPU second:"]
    columns += ["Spread:", "p50 µs:", "p99 µs:"]
    return table(columns, (line(*each) for each in samples.values()))
