"""The file names that a folder walk takes for pictures. Reading itself goes by content."""

PICTURE_SUFFIXES: frozenset[str] = frozenset(
    {".png", ".apng", ".gif", ".webp", ".avif", ".heic", ".heif", ".hif", ".jxl"}
    | {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"}
    | {".tif", ".tiff", ".btf", ".tf8", ".gtiff"}
    | {".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx"}
    | {".pbm", ".pgm", ".ppm", ".pnm"}
    | {".bmp", ".tga", ".pcx", ".qoi"}
)

# Notes, tables and sidecars, which a folder walk passes over without a word.
NO_PICTURES = frozenset(
    {
        ".txt",
        ".md",
        ".log",
        ".csv",
        ".tsv",
        ".xls",
        ".xlsx",
        ".json",
        ".xml",
        ".yaml",
        ".yml",
        ".html",
    }
    | {
        ".py",
        ".ipynb",
        ".sh",
        ".ini",
        ".db",
        ".xmp",
        ".geojson",
        ".gpkg",
        ".shp",
        ".shx",
        ".dbf",
        ".cpg",
    }
    | {".hdr", ".prj", ".ovr", ".msk", ".rpb", ".tab", ".wld", ".tfw", ".pgw", ".jgw", ".j2w"}
)
