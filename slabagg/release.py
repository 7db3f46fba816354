"""What tells two copies of slabagg apart, also when they bear one version number."""

import hashlib
from pathlib import Path

PACKAGE = Path(__file__).parent


def code_digest(package: Path = PACKAGE) -> str:
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        digest.update(name.encode() + b"\0" + (package / name).read_bytes() + b"\0")
    return digest.hexdigest()
