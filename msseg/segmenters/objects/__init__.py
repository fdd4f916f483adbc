"""Find objects on a background, such as nuclei, particles or coins.

1. `inputs`: the image becomes one plane on which objects are bright. `sighting` tells which way
   round, and how far to reduce it.
2. `network`: each pixel is told if it lies in an object, where the centre is, and the radius.
3. `gathering`: balloon mean shift groups the pixels, each with a bandwidth to suit its radius.
4. `finding`: the groups that agree with what they were told are the objects.

In a volume, `volumes` follows step 2. In a film, `tracking` links the objects of the frames.

Every step looks only at a pixel's surroundings, so a tile with a margin finds the same objects.
"""
