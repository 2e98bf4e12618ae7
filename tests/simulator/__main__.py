"""python -m tests.simulator [COUNT [FIRST_SEED]]"""

import argparse
import logging
import sys
import time
import traceback
from collections import Counter

from tests.simulator import schedule


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulator", description="Run seeded fault schedules.")
    parser.add_argument("count", type=int, nargs="?", default=10_000)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    options = parser.parse_args()
    logging.disable()
    seen, failed = Counter(), 0
    for seed in range(options.first, options.first + options.count):
        try:
            seen += schedule.run(seed)
        except Exception as error:
            failed += 1
            print(f"seed {seed}: {error!r}", flush=True)
            if options.count == 1:
                traceback.print_exc()
    for event, count in sorted(seen.items()):
        print(f"{count:>10,}  {event}")
    print(f"{options.count - failed} passed, {failed} failed, in {time.process_time():.0f} s of CPU")
    return bool(failed)


sys.exit(main())
