"""The code blocks of a Markdown page, and how to run them as a reader would."""

import re
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path

from mlmcx._cli.main import main

FENCE = re.compile(r"^(?:<!-- not run: (.+) -->\n+)?```(\w*)\n((?s:.*?))^```$", re.M)


@dataclass(frozen=True)
class Block:
    """One fenced block. ``not_run`` is the reason in a comment before it."""

    page: Path
    line: int
    language: str
    text: str
    not_run: str | None

    @property
    def runs(self):
        """Whether it is code that needs nothing of the reader's, such as a path/to/case."""
        return self.language in ("sh", "python") and not (self.not_run or "path/to/" in self.text)

    @property
    def commands(self):
        """The words of each line of a shell block."""
        lines = self.text.replace("\\\n", "").splitlines() if self.language == "sh" else []
        return [words for line in lines if (words := shlex.split(line, comments=True))]

    def compiled(self):
        """Python code, whose tracebacks point into the page."""
        return compile("\n" * self.line + self.text, self.page, "exec")

    def run(self, names):
        """Run in the current folder. Python blocks share ``names``."""
        if self.language == "python":
            exec(self.compiled(), names)
        elif all(words[0] == "mlmcx" for words in self.commands):
            # In this process, which saves each command its imports.
            for words in self.commands:
                assert not main(words[1:], "mlmcx", standalone_mode=False), shlex.join(words)
        else:
            subprocess.run(["bash", "-e", "-c", self.text], check=True)


def blocks(page):
    text = page.read_text("utf-8")
    return [
        Block(page, text.count("\n", 0, found.start(3)), found[2], found[3], found[1])
        for found in FENCE.finditer(text)
    ]
