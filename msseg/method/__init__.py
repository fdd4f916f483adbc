"""Mean shift with a bandwidth for each point, on any table of points.

This is the method of A. Bugeau and P. Pérez, "Bandwidth selection for kernel estimation in mixed
multi-dimensional spaces", INRIA research report 6286, 2007. docs/method.md gives its formulas.

    Algorithm 1, mean shift filtering           exact.climb
    Algorithm 2, mean shift partitioning        exact.ExactEngine.partition, with one bandwidth
    Algorithm 3, pseudo balloon partitioning    the same, with a bandwidth for each point
    Algorithm 4, iterative bandwidth selection  selection.select_bandwidths

Start at `solver.solve`, which runs algorithm 4 and then partitions with the bandwidths it chose.

    engine      What algorithm 4 needs of algorithms 1 to 3. `exact` follows them to the letter,
                and `fast`, the default, approximates them.
    linking     Step 2 of algorithms 2 and 3: close modes form a cluster.
    stability   Clusters as Gaussians, and their Jensen-Shannon divergence, for algorithm 4.
    variants    The choices of estimator, kernel, accuracy and selection rule.
    given       Algorithm 3 alone, with bandwidths that the caller gives for each point.
    auto_range  Not in the report: a range of bandwidths for points that come with none.
"""
