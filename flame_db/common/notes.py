"""What a run tells its user: notices, warnings and progress, all through the `flame_db` logger."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field

logger = logging.getLogger("flame_db")


@dataclass
class Notes:
    """A notice says what was decided for the user; a warning says why the answer may mislead."""

    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    quiet: bool = False

    def notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)
            self._log(logging.INFO, "notice", text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self._log(logging.WARNING, "warning", text)

    def _log(self, level: int, event: str, text: str) -> None:
        if not self.quiet:
            logger.log(level, text, extra={"event": event})


def progress(text: str, share: float | None = None) -> None:
    """Report the current step, and the share of the work done when it is known."""
    logger.info(text, extra={"event": "progress", "share": share})
