"""From an image's file to its saved result, for one image or a batch.

`batch` plans a `job` for each image and hands them to `workers`. `execution` carries one out:
`reading`, then the `runner`, which plans and segments in `tiles`, and then `results.saving`.
"""
