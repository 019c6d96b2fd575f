"""Comparing fingerprints that may be turned, cropped or marked. It is private, and shared by the jobs.

`matrix` scores many against many. `geometry` lines two fingerprints up, `query` extracts a photo's in each
orientation, `peak` scores an aligned pair, `decision` says what that must reach, and `grouping` finds which
of a camera's photos belong together. `imitation` tests whether a pair's agreement is a sensor's, from where
it lies in the frame (`cells`) and among the frequencies (`spectra`). `repeats` takes a repeating pattern
out, and `warping` finds the small warps that phones leave.
"""
