"""The safeguards, each with the edit that removes it and the test that must notice."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Safeguard:
    name: str
    file: str
    code: str  # stands exactly once in the file
    without: str  # takes the place of `code`
    test: str  # a pytest node id

    def removed_from(self, source):
        if (count := source.count(self.code)) != 1:
            raise ValueError(
                f"The code of {self.name!r} stands {count} times in {self.file}. Update its entry.",
            )
        changed = source.replace(self.code, self.without)
        if self.file.endswith(".py"):
            compile(changed, self.file, "exec")
        return changed


def safeguards():
    return [
        Safeguard(name, **entry)
        for path in sorted(Path(__file__).parent.glob("*.toml"))
        for name, entry in tomllib.loads(path.read_text()).items()
    ]
