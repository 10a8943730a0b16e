"""A page of a listing that many partitions hold, against one."""

from functools import partial

from bench import Bench, Result
from costs import cost_line
from lookups import PAGE_ROWS, page_cost_us

MANY = 32


def run(bench: Bench) -> Result:
    with (
        bench.repository("one-partition") as one,
        bench.repository("many-partitions", partitions=MANY) as many,
    ):
        for repository in (one, many):
            repository.grow_to(bench.objects)
        costs = bench.in_turn(partial(page_cost_us, one), partial(page_cost_us, many))
    note = f"Partitions: one shard lists {PAGE_ROWS} rows after any of {bench.objects:,} children."
    return Result([cost_line(f"A page: {MANY} partitions against one", *costs, None)], [note])
