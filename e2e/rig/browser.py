"""Chromium, with no way off this machine."""

from pathlib import Path

from rig.racks import sh

QUIET = ["background-networking", "component-update", "sync", "quic", "gpu"]


def browse(folder: Path, url: str, *flags: str) -> str:
    browser = ["chromium", "--headless", "--no-sandbox", "--no-first-run", f"--user-data-dir={folder}/browser"]
    browser += ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    return sh(*browser, *(f"--disable-{feature}" for feature in QUIET), *flags, url)
