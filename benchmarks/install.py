"""Installing into new environments, from a wheel and from a git URL, and running the demo."""

import subprocess
import sys
import tempfile
from pathlib import Path

from support import run_process, table

PROJECT = Path(__file__).resolve().parents[1]


def demo_from(label, source, scratch):
    environment = scratch / label
    subprocess.run([sys.executable, "-m", "venv", environment], check=True)
    install = ["install", "-q", "-c", PROJECT / "constraints.txt", source]
    subprocess.run([environment / "bin" / "pip", *install], check=True)
    run = run_process(environment / "bin" / "jaxfit", "demo", "--out", scratch / f"{label}-demo")
    return label, run.status, run.seconds, run.gigabytes


def demo():
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        build = [sys.executable, "-m", "build", "--wheel", "--outdir", scratch, PROJECT]
        subprocess.run(build, check=True, capture_output=True)
        sources = {"wheel": next(scratch.glob("*.whl")), "git": f"git+{PROJECT.as_uri()}"}
        rows = (demo_from(label, source, scratch) for label, source in sources.items())
        yield from table(("Installed from", "Exit", "Demo (s)", "GB"), rows)


STUDIES = {"demo": demo}
