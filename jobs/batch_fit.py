"""`slabagg fit` as a Ray job, for a folder of Parquet files of any size. It takes that command's arguments.

ray job submit --working-dir . -- python jobs/batch_fit.py DATA --label COL --workers 8 --out /shared/model
"""

import sys

from slabagg.cli import main

if __name__ == "__main__":
    main(["fit", *sys.argv[1:]])
