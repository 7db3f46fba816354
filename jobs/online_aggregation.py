"""`slabagg run` as a Ray job. It takes that command's arguments, and its workers join the job's cluster.

ray job submit --working-dir . -- python jobs/online_aggregation.py DATA --label COL --workers 8 --out /shared/out
"""

import sys

from slabagg.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
