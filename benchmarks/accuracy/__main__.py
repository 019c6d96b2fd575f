"""`python -m benchmarks.accuracy` is `python -m benchmarks.accuracy.models`."""

from benchmarks.accuracy.models import main

main()
