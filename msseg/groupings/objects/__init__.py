"""Find objects on a background, such as nuclei, grains or coins.

1. `signal`: the picture becomes one plane on which objects are bright. `sighting` tells how.
2. `cues`, `foreground`: fitted trees tell objects from ground, and weigh each pixel of an object by
   how central it seems.
3. `splitting`: mean shift clusters the positions of those pixels, at each bandwidth in turn.
4. `choosing`: each clump is cut where its clusters look most like whole objects, so that every
   object has a bandwidth of its own.

Every step looks only at a pixel's surroundings, so a tile with a margin finds the same objects.
"""
