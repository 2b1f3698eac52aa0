"""Runs `test_s3.py` of ceph/s3-tests against `reweave dev`. Its arguments are a checkout, and then any for pytest.

It fails if a test named in `e2e/s3-tests.txt` does not pass. With REWEAVE_GENERATE set, it adds those that do.
"""

import base64
import configparser
import hashlib
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

from rig.cluster import Dev
from rig.processes import ACCESS_KEY, ROOT, SECRET_KEY

SUITE = "s3tests/functional/test_s3.py"
PASSING = ROOT / "e2e/s3-tests.txt"
# The suite waits for so many seconds in place of a day, and the rules must have acted by then.
DAY_SECONDS = 10


def install(checkout: Path) -> Path:
    """Returns a pytest that has the suite's requirements."""
    wanted = checkout / "requirements.txt"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "reweave-s3-tests" / hashlib.sha256(wanted.read_bytes()).hexdigest()[:12]
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        pip: list[str | Path] = [folder / "bin/pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, "-r", wanted, "pytest-xdist", "pytest-timeout"], check=True)
        (folder / "ready").touch()
    return folder / "bin/pytest"


def make_master_keys(folder: Path) -> Path:
    folder.mkdir()
    for name in ["default", "testkey-1", "testkey-2"]:
        (folder / name).write_bytes(base64.b64encode(os.urandom(32)))
    return folder


def configure(checkout: Path, cluster: Dev) -> Path:
    settings = configparser.RawConfigParser()
    settings.read(checkout / "s3tests.conf.SAMPLE")
    host, port = cluster.endpoint.removeprefix("http://").split(":")
    settings["DEFAULT"].update(host=host, port=port)
    settings["s3 main"].update(access_key=ACCESS_KEY, secret_key=SECRET_KEY, user_id="reweave", display_name="reweave")
    settings["s3 main"].update(lc_debug_interval=str(DAY_SECONDS))
    for name in ["alt", "tenant"]:
        key = cluster.run("key", "put", name, "--create-buckets")
        settings[f"s3 {name}"].update(access_key=key["accessKey"], secret_key=key["secretKey"], user_id=name)

    path = cluster.folder / "s3tests.conf"
    with path.open("w") as file:
        settings.write(file)
    return path


def run(checkout: Path, folder: Path, arguments: list[str]) -> dict[str, str]:
    """Each test's outcome, by its name."""
    pytest, report = install(checkout), folder / "report.xml"
    with Dev(
        folder, f"--lifecycle-day={DAY_SECONDS - 1}s", f"--master-keys={make_master_keys(folder / 'keys')}"
    ) as dev:
        environment = {
            "S3TEST_CONF": str(configure(checkout, dev)),
            "AWS_EC2_METADATA_DISABLED": "true",
            "HOME": str(folder),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        options = ["-q", "--tb=no", "-n8", "--timeout=400", "-pno:cacheprovider", f"--junitxml={report}"]
        subprocess.run([pytest, *options, *arguments, SUITE], cwd=checkout, env=environment)

    outcomes = {}
    for case in ElementTree.parse(report).iter("testcase"):
        bad = [child.tag for child in case if child.tag in ("failure", "error", "skipped")]
        outcomes[case.attrib["name"]] = bad[0] if bad else "passed"
    return outcomes


def main() -> None:
    checkout = Path(sys.argv[1] if len(sys.argv) > 1 else "").resolve()
    if not (checkout / SUITE).exists():
        sys.exit(f"{checkout} has no {SUITE}. Set S3_TESTS to a checkout of ceph/s3-tests.")
    with tempfile.TemporaryDirectory() as folder:
        outcomes = run(checkout, Path(folder), sys.argv[2:])
    print(dict(Counter(outcomes.values())))

    passed = {name for name, outcome in outcomes.items() if outcome == "passed"}
    expected = set(PASSING.read_text().splitlines())
    if os.environ.get("REWEAVE_GENERATE"):
        PASSING.write_text("".join(f"{name}\n" for name in sorted(expected | passed)))
    if lost := sorted(expected & outcomes.keys() - passed):
        sys.exit("\n".join(["These no longer pass:", *lost]))
    if not passed:
        sys.exit("No test has passed.")


if __name__ == "__main__":
    main()
