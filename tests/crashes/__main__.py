"""`make crashes`: many kills, power cuts and I/O errors, spread over the scenarios."""

import random
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed

import click

from tests.crashes import misfortunes
from tests.crashes.scenarios import WRITING
from tests.crashes.stage import fork_server, staged


def campaign(kind, name, count, seed):
    """Returns how many passed, and each failure. It goes on after one."""
    passed, failures, rng = 0, [], random.Random(f"{seed} {kind} {name}")
    with fork_server() as server, staged(server, name) as stage:
        while passed + len(failures) < count:
            try:
                for _ in getattr(misfortunes, kind)(stage, rng):
                    passed += 1
                    if passed + len(failures) == count:
                        break
            except Exception:
                failures.append(traceback.format_exc())
    return passed, failures


@click.command()
@click.option("--power-cuts", default=2000, show_default=True)
@click.option("--kills", default=2000, show_default=True)
@click.option("--io-errors", default=1000, show_default=True)
@click.option("--only", multiple=True, type=click.Choice(WRITING), default=WRITING)
@click.option("--seed", default=0, show_default=True)
@click.option("--jobs", type=int, help="How many processes; one a core by default.")
def main(only, seed, jobs, **counts):
    """Interrupts each scenario again and again, and checks what is left."""
    passed, failed = Counter(), Counter()
    with ProcessPoolExecutor(jobs) as pool:
        started = {
            pool.submit(campaign, kind, name, share, seed): (kind, name)
            for kind, count in counts.items()
            for at, name in enumerate(only)
            if (share := len(range(at, count, len(only))))
        }
        for job in as_completed(started):
            (kind, name), (count, failures) = started[job], job.result()
            passed[kind] += count
            failed[kind] += len(failures)
            click.echo("\n".join([*failures, f"{kind} in {name}: {count} survived"]))
    for kind in passed:
        click.echo(f"{kind}: {passed[kind]:,} passed, {failed[kind]} failed")
    raise SystemExit(bool(failed.total()))


if __name__ == "__main__":
    main()
