"""`python -m benchmarks.speed` is `python -m benchmarks.speed.table`."""

from benchmarks.speed.table import main

main()
