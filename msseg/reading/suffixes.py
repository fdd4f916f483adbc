"""The file names that a folder walk takes for pictures. Reading itself goes by content."""

PICTURE_SUFFIXES: frozenset[str] = frozenset(
    {".png", ".apng", ".gif", ".webp", ".avif", ".heic", ".heif", ".hif", ".jxl"}
    | {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"}
    | {".tif", ".tiff", ".btf", ".tf8", ".gtiff"}
    | {".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx"}
    | {".pbm", ".pgm", ".ppm", ".pnm"}
    | {".bmp", ".tga", ".pcx", ".qoi"}
)

# A microscope's own, with the package that reads each. A picture beside one keeps its name.
MICROSCOPES = {
    ".czi": "czifile",
    ".nd2": "nd2",
    ".lif": "liffile",
    ".zarr": "zarr",
    ".svs": "tifffile",
    ".qptiff": "tifffile",
}

# Notes, tables and sidecars, which a folder walk passes over without a word.
NO_PICTURES = frozenset(
    {".txt", ".md", ".log", ".html", ".py", ".ipynb", ".sh"}
    | {".csv", ".tsv", ".xls", ".xlsx", ".db"}
    | {".json", ".xml", ".yaml", ".yml", ".ini", ".xmp"}
    | {".geojson", ".gpkg", ".shp", ".shx", ".dbf", ".cpg"}
    | {".hdr", ".prj", ".ovr", ".msk", ".rpb", ".tab", ".wld", ".tfw", ".pgw", ".jgw", ".j2w"}
)
