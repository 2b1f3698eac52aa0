"""Calls `reweave-load`."""

import json
import subprocess
from collections.abc import Iterable
from typing import Any

from rig.processes import ENVIRONMENT

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30


def load(verb: str, endpoints: Iterable[str], **options: object) -> Any:
    flags = [f"--endpoint={endpoint}" for endpoint in endpoints]
    flags += [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    return json.loads(subprocess.check_output(["reweave-load", verb, *flags], env=ENVIRONMENT))
