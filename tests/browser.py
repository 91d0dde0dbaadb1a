"""A headless Chromium, driven through its DevTools pipe."""

import base64
import itertools
import json
import os
import select
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

PROGRAM = shutil.which("chromium") or shutil.which("chromium-browser")
_FLAGS = (
    "--headless --no-sandbox --disable-gpu --disable-dev-shm-usage --no-first-run --remote-debugging-pipe "
    "--disable-background-networking --disable-component-update --host-resolver-rules=MAP*~NOTFOUND"
)
_PATIENCE_SECONDS = 180


class Browser:
    def __init__(self, process):
        self._process, self._unread, self._numbers, self._session = process, b"", itertools.count(1), {}
        self.events = []
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.send(f"{domain}.enable")

    def send(self, method, **params):
        number = next(self._numbers)
        request = {"id": number, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        while (answer := self._receive()).get("id") != number:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], _PATIENCE_SECONDS)[0], "Chromium is silent"
            chunk = os.read(self._process.stdout.fileno(), 1 << 20)
            assert chunk, "Chromium has ended"
            self._unread += chunk
        text, self._unread = self._unread.split(b"\0", 1)
        message = json.loads(text)
        self.events += [message] * ("method" in message)
        return message

    def open(self, path, width=1280, height=900):
        """Load a report, and wait until its script has either drawn it or given up."""
        self.events.clear()
        self.send(
            "Emulation.setDeviceMetricsOverride",
            width=width,
            height=height,
            deviceScaleFactor=1,
            mobile=False,
        )
        self.send("Page.navigate", url=Path(path).resolve().as_uri())
        while not self.heard("Page.loadEventFired"):
            self._receive()
        assert not self.problems
        self.run("""new Promise(function wait(done) {
            document.getElementById("status").textContent.includes("JavaScript")
                ? setTimeout(wait, 20, done) : done() })""")
        assert self.run("document.body.dataset.ready"), self.text("#status")

    def heard(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    @property
    def problems(self):
        return self.heard("Runtime.exceptionThrown") + [
            e for e in self.heard("Log.entryAdded") if e["entry"]["level"] == "error"
        ]

    def run(self, script):
        found = self.send("Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def text(self, selector):
        return self.run(f"document.querySelector({selector!r}).textContent")

    def mouse(self, kind, selector, across=0.5, down=0.5, **more):
        """At a share of an element's width and height."""
        box = self.run(f"""{{ const found = document.querySelector({selector!r});
            found.scrollIntoView({{block: "nearest"}}); found.getBoundingClientRect().toJSON() }}""")
        x, y = box["x"] + across * box["width"], box["y"] + down * box["height"]
        self.send("Input.dispatchMouseEvent", type=kind, x=x, y=y, **more)
        self.run("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")

    def click(self, selector, across=0.5, down=0.5):
        for kind in ("mousePressed", "mouseReleased"):
            self.mouse(kind, selector, across, down, button="left", clickCount=1)

    def screenshot(self, path):
        Path(path).write_bytes(base64.b64decode(self.send("Page.captureScreenshot")["data"]))


@contextmanager
def chromium(profile):
    """Chromium reads its commands from descriptor 3 and answers on 4, which the shell arranges."""
    flags = [flag.replace("MAP*~", "MAP * ~") for flag in _FLAGS.split()]
    command = [
        "sh",
        "-c",
        'exec "$@" 3<&0 4>&1 >/dev/null',
        "sh",
        PROGRAM,
        *flags,
        f"--user-data-dir={profile}",
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, bufsize=0, **pipes) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()
