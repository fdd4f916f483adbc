"""Find objects on a background, such as nuclei, particles or coins.

1. `scale` estimates how the objects stand out, and how far to downsample the image.
2. `inputs` turns the image into one plane on which the objects are bright. For those of another
   colour, that is the distance from the `background`.
3. `network` predicts for each pixel whether it lies in an object, and that object's centre and
   radius. Its layers are in `convolution`.
4. `clustering` groups the pixels by balloon mean shift, at bandwidths that suit their radii.
5. `detection` scores each group by how well it agrees with the prediction.
6. In a time-lapse, `labels.tracking` links the objects from frame to frame.
7. With `--cells`, `cells` grows them along a second band.

`spots` takes the place of steps 3 to 5 for the very small. Steps 2 to 5 and 7 are local, so a tile
with a margin finds the same objects as the whole image.
"""
