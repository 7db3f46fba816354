"""A command on its way to a cluster, and what runs there: `python -m slabagg.cli.job check|run REQUEST`."""

import base64
import json
import os
import sys
from collections.abc import Sequence
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import click

from slabagg.cli import main
from slabagg.cli.fit import fit
from slabagg.cli.options import fill
from slabagg.cli.run import run
from slabagg.cli.scoring import evaluate, predict
from slabagg.errors import ON_COMMAND_LINE, ClusterError, InputError, SlabaggError
from slabagg.release import PACKAGE, code_digest
from slabagg.settings import Settings
from slabagg.tables.options import EXAMPLE_PREFIX, STANDARD_INPUT

COMMANDS = {"run": run, "fit": fit, "predict": predict, "evaluate": evaluate}
CHECK_PREFIX = "slabagg check: "
LIBRARIES = ("charset_normalizer", "numba", "openpyxl", "pyarrow", "rich", "scipy", "sklearn", "threadpoolctl")


class CheckResult(NamedTuple):
    is_installed: bool  # whether the cluster has this very code
    notices: list[str]


class Request(NamedTuple):
    words: Sequence[str]
    folder: str  # where relative paths start

    @classmethod
    def here(cls, words: Sequence[str]) -> "Request":
        return cls(words, os.getcwd())

    @classmethod
    def decode(cls, text: str) -> "Request":
        return cls(*json.loads(base64.urlsafe_b64decode(text)))

    def entrypoint(self, step: str) -> str:
        """Return the job's command. Ray passes it to a shell, so the words go in base64, which needs no quoting."""
        return f"python -P -m slabagg.cli.job {step} {base64.urlsafe_b64encode(json.dumps(self).encode()).decode()}"

    def flags(self) -> dict[str, Any]:
        name, *rest = self.words
        if name not in COMMANDS:
            raise click.UsageError(f"A job is run, fit, predict or evaluate, not {name!r}.")
        flags = COMMANDS[name].make_context(f"slabagg {name}", rest).params
        if flags["data"] == STANDARD_INPUT:
            raise click.UsageError("A job has no standard input: put the data on shared storage, or give a URI.")
        fill(Settings, flags)
        return flags

    @staticmethod
    def check_result(log: list[str]) -> CheckResult:
        """Read the check's log, and raise any error that the check found."""
        for line in log:
            if line.startswith(CHECK_PREFIX):
                found = json.loads(line.removeprefix(CHECK_PREFIX))
                if "error" in found:
                    raise InputError(f"on the cluster, {found['error']}")
                return CheckResult(bool(found["installed"]), found["notices"])
        raise ClusterError(
            f"the cluster cannot run slabagg ({log[-1] if log else 'no log'}): "
            "install it for the `python` on the PATH of `ray start`"
        )

    def enter_folder(self) -> None:
        flags = self.flags()
        for path in filter(None, [flags["out"], *_inputs(flags)]):
            if "://" not in path and not os.path.isabs(path):
                if not os.path.isdir(self.folder):
                    raise InputError(
                        f"{self.folder} does not exist, so {path} leads nowhere: use a shared path or a URI"
                    )
                os.chdir(self.folder)

    def check(self) -> list[str]:
        """Raise if the job could not run, and return notices."""
        if missing := [name for name in LIBRARIES if not find_spec(name)]:
            raise ClusterError(f"Python lacks {', '.join(missing)}: install slabagg on every node")
        from slabagg.cli.outputs import job_notices, output_folder, output_predictions, output_scores
        from slabagg.places import Place

        self.enter_folder()
        flags = self.flags()
        for place in map(Place.of, _inputs(flags)):
            if not place.exists():
                raise InputError(f"{place.name} does not exist: put it on shared storage, or give a URI")
        if flags["out"] is None:
            return []
        out = Place.of(flags["out"])
        if out.is_local and not os.path.isdir(parent := os.path.dirname(out.resolved().path)):
            raise InputError(f"{parent} does not exist: write to shared storage, or give a URI")
        if "resume" in flags:
            output_folder(flags["out"], flags["data"], flags["overwrite"], flags["resume"])
        elif self.words[0] == "evaluate":
            output_scores(flags["out"], flags["data"], flags["overwrite"])
        else:
            output_predictions(flags["out"], flags["data"], flags["overwrite"])
        return job_notices(out)


def _inputs(flags: dict[str, Any]) -> list[str]:
    paths = [flags[name] for name in ("model_folder", "data", "after") if flags.get(name)]
    return [path for path in paths if not path.startswith(EXAMPLE_PREFIX)]


def _is_installed() -> bool:
    """Say whether this shipped code is also installed here, where numba may have compiled it already."""
    spec = PathFinder.find_spec("slabagg", [entry for entry in sys.path if Path(entry) != PACKAGE.parent])
    return bool(spec and spec.origin and code_digest(Path(spec.origin).parent) == code_digest())


def _report_check(request: Request) -> None:
    found: dict[str, Any] = {"installed": _is_installed()}
    try:
        found["notices"] = request.check()
    except (SlabaggError, OSError) as error:
        found["error"] = str(error)
    print(CHECK_PREFIX + json.dumps(found))


def _main(step: str, encoded: str) -> None:
    request = Request.decode(encoded)
    if step == "check":
        ON_COMMAND_LINE.set(True)
        _report_check(request)
    else:
        request.enter_folder()
        main(request.words)


if __name__ == "__main__":
    _main(*sys.argv[1:])
