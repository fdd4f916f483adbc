"""Read images, masks and label images, with a module for each format.

`formats` tells a file's format. That format's `open_file` returns a `Header`, which decodes a
`Raster`. `source` and `stacks` make an `InputImage` of one or more rasters.
"""
