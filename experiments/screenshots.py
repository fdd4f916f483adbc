"""Photograph the page of `msseg view` for the manual."""

import io
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from experiments.illustrations import IMAGES
from experiments.images import SAMPLES

COMMANDS = (
    "segment photos --regions auto -o results",
    "segment nuclei --objects auto -o results",
    "view results --no-open",
)


def main() -> None:
    from playwright.sync_api import sync_playwright

    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        shutil.copytree(SAMPLES / "nuclei", Path(folder, "nuclei"))
        shutil.copytree(SAMPLES, Path(folder, "photos"), ignore=shutil.ignore_patterns("*.tif"))
        Path(folder, "photos/broken.png").write_text("no image")
        for words in COMMANDS:
            subprocess.run([sys.executable, "-m", "msseg", *words.split()], cwd=folder)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, shots = browser.new_page(viewport={"width": 980, "height": 600}), []
        for name in ("", "coffee"):
            page.goto(f"{Path(folder, 'results/index.html').as_uri()}#{name}")
            page.wait_for_timeout(500)
            page.mouse.move(330, 290)
            shots.append(np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB")))
    gap = np.full((600, 12, 3), 128, np.uint8)
    Image.fromarray(np.hstack([shots[0], gap, shots[1]])).save(IMAGES / "viewing.jpg", quality=85)


if __name__ == "__main__":
    main()
