"""Run a contender in a process of its own, and each peer in an environment of its own."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
WORK = HERE.parent / ".peers"
PEERS = {
    "cuthbert": ["cuthbert==0.1.1"],
    "smcjax": ["smcjax==1.1.0"],
    "smcx": ["smcx==2.1.0"],
    "particles": ["particles==0.4"],
    "dynamax": ["dynamax==1.0.3"],
    "filterpy": ["filterpy==1.4.5"],
    "dapper": ["dapper==1.7.1"],
    "pydpf": ["pydpf==1.2.3"],
    "celerite2": ["celerite2==0.3.3", "jax"],
    "tinygp": ["tinygp==0.3.1"],
    "smolgp": ["smolgp==0.4.3"],
    "zonoopt": ["zonoopt==2.5.0"],
    "cd_dynamax": ["cd-dynamax==0.5.0"],
}
_ACCELERATED_JAX = {"gpu": ["jax[cuda12]"], "tpu": ["jax[tpu]"]}


def _python_for(peer):
    """particles pins a NumPy that has no wheels after Python 3.12, and pydpf needs 3.12 or later."""
    others = []
    if peer == "particles" and sys.version_info >= (3, 13):
        others = ["python3.12", "python3.11"]
    if peer == "pydpf" and sys.version_info < (3, 12):
        others = ["python3.13", "python3.12"]
    for candidate in filter(None, map(shutil.which, others)):
        if subprocess.run([candidate, "-V"], capture_output=True).returncode == 0:
            return candidate
    return sys.executable


def install_peers(backend, only=PEERS):
    for peer in only:
        requirements = PEERS[peer]
        if peer not in ("particles", "filterpy", "dapper", "pydpf", "zonoopt"):
            requirements = requirements + _ACCELERATED_JAX.get(backend, [])
        stamp = WORK / peer / "installed"
        if not stamp.exists() or stamp.read_text() != str(requirements):
            print(f"Installing {peer}")
            subprocess.run([_python_for(peer), "-m", "venv", "--clear", WORK / peer], check=True)
            subprocess.run([WORK / peer / "bin" / "pip", "install", "--quiet", *requirements], check=True)
            stamp.write_text(str(requirements))


def launch(script, **job):
    peer = next((peer for peer in PEERS if f"{script}_".startswith(f"with_{peer}_")), None)
    python = WORK / peer / "bin" / "python" if peer else sys.executable
    job["data"] = str(WORK / f"{job.get('example', 'a')}.npz")
    command = [python, HERE / "contenders" / f"{script}.py", json.dumps(job)]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"} | (
        {"XLA_FLAGS": job["flags"]} if "flags" in job else {}
    )
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        raise RuntimeError(f"{script} failed on {job}:\n{done.stderr}")
    result = json.loads(done.stdout.splitlines()[-1])
    print(script, {k: v for k, v in (job | result).items() if k not in ("data", "chains")}, flush=True)
    return job | result


def c_floor():
    """Weights per second, with the best instruction set that both the compiler and the processor know."""
    rates = []
    for architecture in ("native", "skylake-avx512", "haswell"):
        flags = ["-O3", "-ffast-math", "-fopenmp", f"-march={architecture}"]
        flags += ["-mprefer-vector-width=512"] * (architecture == "skylake-avx512")
        if subprocess.run(
            ["cc", *flags, HERE / "floor.c", "-o", WORK / "floor", "-lm"], capture_output=True
        ).returncode:
            continue
        done = subprocess.run([WORK / "floor"], capture_output=True, text=True)
        if done.returncode == 0:
            rates.append(float(done.stdout.split()[0]))
    if not rates:
        raise RuntimeError("The C floor needs a compiler, cc, with OpenMP.")
    return max(rates)
