"""Let results that were pickled by release 0.3 load, though some of their classes have moved.

A pickle names `Result` first, so this module has run before any of the others is looked up.
"""

import sys

from msseg.labels import hierarchy
from msseg.options import settings
from msseg.picture import normalization, statistics
from msseg.pipeline import segmentation

_OLD_FIELDS = {"facts": "metadata", "scale": "norm", "survey": "statistics"}

sys.modules["msseg.regions.hierarchy"] = hierarchy
sys.modules["msseg.picture.scale"] = normalization
sys.modules["msseg.picture.survey"] = statistics
vars(normalization).update(Scale=normalization.Normalization)
vars(statistics).update(Survey=statistics.Statistics, take_survey=statistics.take_statistics)
vars(segmentation).update(Facts=segmentation.Metadata)
vars(settings).update(_WithConfidence=settings.Settings)


def rename_fields(found: segmentation.Segmentation) -> None:
    for fields in map(vars, filter(None, (found, found.picture))):
        for old in fields.keys() & _OLD_FIELDS:
            fields[_OLD_FIELDS[old]] = fields.pop(old)
