"""Which unlabelled photos share a camera.

`scores` has the matrices of one size, `merging` grows groups from them, and `warps` joins those that a warp
kept apart. `cluster` is the job, and `page` shows its result.
"""
