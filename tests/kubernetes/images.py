"""Makes images of this machine's programs, since there is neither a builder nor a registry."""

import hashlib
import json
import re
import shutil
import subprocess
import tarfile
from pathlib import Path

from commands import run, write


def load(tag, programs, **config):
    """Gives containerd an image with these programs and their libraries, and no shell."""
    folder = Path("image")
    folder.mkdir()
    with tarfile.open(folder / "layer.tar", "w", dereference=True) as layer:
        libraries = {"/etc/ssl/certs/ca-certificates.crt"}
        for program in programs:
            layer.add(program, f"bin/{Path(program).name}")
            # ldd fails for a static program.
            libraries.update(re.findall(r"/\S+", subprocess.run(["ldd", program], capture_output=True).stdout.decode()))
        for library in libraries:
            layer.add(library, Path(library).parent.resolve() / Path(library).name if ".." in library else library)
    with (folder / "layer.tar").open("rb") as layer:
        digest = hashlib.file_digest(layer, "sha256").hexdigest()
    platform = {"os": "linux", "architecture": run("dpkg", "--print-architecture").strip()}
    layers = {"type": "layers", "diff_ids": [f"sha256:{digest}"]}
    write(folder / "config.json", {**platform, "rootfs": layers, "config": {"Env": ["PATH=/bin"], **config}})
    write(folder / "manifest.json", json.dumps([{"Config": "config.json", "RepoTags": [tag], "Layers": ["layer.tar"]}]))
    run("tar", "-C", folder, "-cf", "image.tar", "layer.tar", "config.json", "manifest.json")
    run("ctr", "--namespace=k8s.io", "images", "import", "image.tar")
    shutil.rmtree(folder)
    Path("image.tar").unlink()
