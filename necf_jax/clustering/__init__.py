"""Which unlabelled photos share a camera.

`scores` has the matrices of one size, `merging` grows groups from them, and `cluster` is the job.
"""
