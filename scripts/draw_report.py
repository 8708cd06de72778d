"""Draw docs/report.png: the top of the page that the README's first example writes."""

import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from playwright.sync_api import sync_playwright

ROOT, WIDTH = Path(__file__).parents[1], 1000


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    with tempfile.TemporaryDirectory() as folder, chdir(folder), sync_playwright() as browsers:
        exec(example, {})
        page = browsers.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": WIDTH, "height": 2000})
        page.goto(Path("report.html").resolve().as_uri())
        suspects = page.locator("section:has(.gallery)").first.bounding_box()
        assert suspects
        page.set_viewport_size(
            {"width": WIDTH, "height": int(suspects["y"] + suspects["height"]) + 10}
        )
        page.screenshot(path=ROOT / "docs" / "report.png")


if __name__ == "__main__":
    main()
