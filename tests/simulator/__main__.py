"""The long run: `make soak`."""

import gc
import logging
import os
import time
from collections import Counter
from multiprocessing import Pool

import click

from tests.simulator import devices, histories

_PROGRESS = 1000


def _execute(seed):
    history, began = histories.generate(seed), time.process_time()
    result = histories.play(history)
    done, cancelled = result.deletions or (0, 0)
    tally = Counter(executions=1, events=len(history.events), done=done, cancelled=cancelled)
    tally["seconds"] = time.process_time() - began
    tally["rejoins"] = sum(" rejoins " in line or " merges into " in line for line in result.story)
    tally["dissolved"] = not result.rule and result.deletions is None
    return seed, result.rule, tally


@click.command()
@click.option("--count", default=20_000, show_default=True, help="How many executions to run.")
@click.option("--first", default=0, show_default=True, help="The seed of the first.")
@click.option("--jobs", default=os.cpu_count(), help="How many processes; one a core by default.")
@click.option("--keep-going", is_flag=True, help="List every failing seed; shorten the first.")
@click.option("--replay", type=int, metavar="SEED", help="Tell one execution, step by step.")
def main(count, first, jobs, keep_going, replay):
    """Runs random executions of a group of replicas, and checks the library's promises."""
    logging.disable(logging.WARNING)  # The triggers and indexes that give way are meant to.
    if replay is not None:
        result = histories.play(histories.generate(replay))
        click.echo(histories.explain(replay) if result.rule else "\n".join(result.story))
        raise SystemExit(bool(result.rule))
    total, failed = Counter(), []
    gc.set_threshold(50_000)
    devices.release_1()  # Once, for all the processes. This one also cleans up after them.
    with Pool(jobs, maxtasksperchild=25) as pool:  # Each generated app leaves its classes behind.
        for seed, rule, tally in pool.imap(_execute, range(first, first + count), chunksize=20):
            total.update(tally)
            if rule:
                failed.append(seed)
                click.echo(f"seed {seed}: {rule}")
                if not keep_going:
                    break
            if total["executions"] % _PROGRESS == 0:
                click.echo(f"{total['executions']:,} of {count:,}")
    click.echo(
        f"{total['executions']:,} executions, {len(failed)} failed, "
        f"{1000 * total['seconds'] / max(total['executions'], 1):.0f} ms of CPU each.\n"
        f"{total['events']:,} events and {total['rejoins']:,} rejoins. "
        f"Deletions: {total['done']:,} done, {total['cancelled']:,} cancelled.\n"
        f"{total['dissolved']:,} ended with no member left, and so without healing."
    )
    if failed:
        click.echo(histories.explain(failed[0]))
        raise SystemExit(1)


if __name__ == "__main__":
    main()
