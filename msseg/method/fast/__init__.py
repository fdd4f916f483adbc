"""The fast engine: an approximation of algorithms 1 to 3, on any points.

    cells     Cut the points into compact cells.
    mixture   Replace each cell by a Gaussian, so that sums run over those and not points.
    tree      Find the Gaussians near a position, sixteen at a time.
    shift     Sum them into the mean shift vector and its Jacobian.
    models    Use the Jacobian to take many steps at once, and reuse it for climbs nearby.
    climbing  Climb from each seed, until the path ends or meets an earlier one.
    sites     Draw the sample that selection runs on, and find the seeds that need not climb.

`engine` puts these together, and `accuracy` holds every size and tolerance. In the loops, a name
that ends in 2, such as `distance2`, is a square.
"""
