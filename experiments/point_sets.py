"""Tables of points whose true clusters are known."""

import numpy as np
from sklearn import datasets

Labelled = tuple[np.ndarray, np.ndarray]


def point_sets(seed: int = 2007) -> dict[str, list[Labelled]]:
    random = np.random.default_rng(seed)

    def around(centres: np.ndarray, sizes: object, spreads: object = 1) -> Labelled:
        truth = np.repeat(np.arange(len(centres)), sizes)
        spread = np.broadcast_to(spreads, len(centres))[truth, None]
        return centres[truth] + spread * random.normal(size=(len(truth), centres.shape[1])), truth

    def apart(count: int, features: int, gap: float) -> np.ndarray:
        side, centres = 1.5 * gap * count ** (1 / features), np.empty((0, features))
        while len(centres) < count:
            centre = random.uniform(0, side, features)
            if (np.linalg.norm(centres - centre, axis=1) > gap).all():
                centres = np.vstack([centres, centre])
        return centres

    def sheared(points: np.ndarray, truth: np.ndarray) -> Labelled:
        return points @ (np.eye(2) + random.uniform(0.3, 0.6) * np.eye(2)[::-1]), truth

    def cluttered(points: np.ndarray, truth: np.ndarray) -> Labelled:
        clutter = random.uniform(points.min(0), points.max(0), (len(points) // 10, 2))
        return np.vstack([points, clutter]), np.append(truth, np.full(len(clutter), -1))

    loaders = datasets.load_iris, datasets.load_wine, datasets.load_breast_cancer
    return {
        "3 to 50 clear blobs": [around(apart(k, 2, 8), 80) for k in (3, 15, 50)],
        "4 to 31 blobs that touch": [
            around(apart(k, features, 4.5), 100) for k, features in ((4, 3), (15, 2), (31, 2))
        ],
        "Blobs in 10 to 60 columns": [around(apart(6, d, 12), 70) for d in (10, 30, 60)],
        "Unequal sizes or spreads": [
            around(apart(5, 2, 8), [1000, 300, 100, 50, 30]),
            around(apart(4, 2, 10), 200, [0.3, 0.7, 1.2, 2]),
            around(apart(6, 3, 9), [500, 400, 200, 100, 60, 40], [2, 1.5, 1, 1, 0.5, 0.5]),
        ],
        "Sheared, or among clutter": [
            change(*around(apart(k, 2, 7), 150)) for change in (sheared, cluttered) for k in (3, 8)
        ],
        "Moons and rings": [
            datasets.make_moons(600, noise=0.06, random_state=seed),
            datasets.make_circles(600, noise=0.04, factor=0.4, random_state=seed),
        ],
        "Iris, wine, breast cancer, digits": [
            load(return_X_y=True) for load in (*loaders, datasets.load_digits)
        ],
    }
