"""The file names that a folder walk takes for pictures. Reading itself goes by content."""

PICTURE_SUFFIXES: frozenset[str] = frozenset(
    {".png", ".apng", ".gif", ".webp", ".avif", ".heic", ".heif", ".hif", ".jxl"}
    | {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"}
    | {".tif", ".tiff", ".btf", ".tf8", ".gtiff"}
    | {".jp2", ".j2k", ".j2c", ".jpc", ".jpf", ".jpx"}
    | {".pbm", ".pgm", ".ppm", ".pnm"}
    | {".bmp", ".tga", ".pcx", ".qoi"}
)
