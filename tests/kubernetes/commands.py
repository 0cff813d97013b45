"""Runs programs, and waits for what they do."""

import json
import subprocess
import time
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
STARTED = time.monotonic()


class CommandError(Exception):
    pass


def say(text):
    minutes, seconds = divmod(int(time.monotonic() - STARTED), 60)
    print(f"[{minutes}:{seconds:02}] {text}")


def run(*words, input=None):
    words = [str(word) for word in words]
    done = subprocess.run(words, input=input, capture_output=True, text=True, timeout=600)
    if done.returncode:
        raise CommandError(f"{' '.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def start(name, *words, **options):
    """It ends with the namespace."""
    with Path("logs", f"{name}.log").open("ab") as log:
        subprocess.Popen([str(word) for word in words], stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options)


def wait_for(what, condition, seconds=180):
    """Returns the first true value. A command or a connection that fails counts as false."""
    deadline, failure = time.monotonic() + seconds, None
    while time.monotonic() < deadline:
        try:
            if value := condition():
                return value
        except (CommandError, OSError) as error:
            failure = error
        time.sleep(0.5)
    raise AssertionError(f"waited {seconds} s in vain for {what}") from failure


def kubectl(*words, input=None):
    return run("kubectl", *words, input=input)


def get(*words):
    return json.loads(kubectl("get", *words, "--output=json"))


def apply(*objects):
    kubectl("apply", "--filename=-", input=json.dumps({"apiVersion": "v1", "kind": "List", "items": objects}))


def write(path, content):
    """Anything but text is written as JSON, which is also YAML."""
    path = Path(path).resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content, indent=1))
    return path
