"""How far a choice of scale can be trusted.

A clear lead in one run says little: on photographs, the report's rule overturns half of its
clearest choices when the input moves by one level. So the choice is made again under such noise.
"""

import numpy as np

from msseg.method.selection import Choice
from msseg.method.solving import Problem, choose
from msseg.method.variants import Method
from msseg.runtime.threads import Threads

_REPEATS = 10  # with five, a fifth of the choices that all runs share still change in the next
_SEED = 6286


def measure_confidence(
    problem: Problem, choice: Choice, method: Method, threads: Threads
) -> list[np.ndarray]:
    """Return each pixel's least lead over all runs, by selected domain; 0 if two runs disagree."""
    selected = [domain.features for domain in problem.domains if len(domain.scales) > 1]
    least, random = choice.leads(), np.random.RandomState(_SEED)
    limits = problem.points.min(axis=0), problem.points.max(axis=0)  # as a sensor saturates
    for _ in range(_REPEATS if selected else 0):
        points = problem.points.astype(np.float32)
        points[:, 2:] += random.randint(-1, 2, points[:, 2:].shape)
        other = choose(problem._replace(points=points.clip(*limits)), method, threads)
        for place, (features, leads) in enumerate(zip(selected, other.leads(), strict=True)):
            ours, theirs = (
                table[:, features][groups]
                for table, groups in (choice.bandwidths, other.bandwidths)
            )
            least[place] = np.minimum(least[place], leads) * (ours == theirs).all(axis=1)
    return least
