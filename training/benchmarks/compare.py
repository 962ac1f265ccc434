"""nc_accel beside what one would use instead: on the paper's workload, for forwarded traffic, and under disturbance."""

import os

from training.benchmarks import contention, forwarding, harness, paper, rivals

SECTIONS = ("answers", "forwarding", "contention")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--time", type=float, help="the training budget, in seconds; by default nc-accel chooses")
    parser.add_argument("--rounds", type=int, default=6, help="in each, every contender has a turn")
    parser.add_argument("--states", type=int, default=10, help="in each round, of six queries each")
    parser.add_argument("--rows", type=int, default=500_000, help="of the large forwarded result")
    arguments = parser.parse_args()
    sections = set(arguments.sections)
    with harness.database(arguments.dsn) as dsn:
        harness.load(dsn, arguments.data, "flights_2001")
        if not arguments.trained and sections != {"forwarding"}:
            harness.train(dsn, arguments.data, paper.TEMPLATE, arguments.time)
        print(f"On {len(os.sched_getaffinity(0))} cores, shared by the client, the proxy and Postgres.\n")
        if "answers" in sections:
            rivals.report(dsn, arguments.rounds, arguments.states, arguments.seed)
        with harness.serving(dsn) as (through, _):
            if "forwarding" in sections:
                forwarding.report(dsn, through, arguments.rounds, arguments.rows)
            if "contention" in sections:
                contention.report(dsn, through, arguments.rounds, arguments.seed)


if __name__ == "__main__":
    main()
