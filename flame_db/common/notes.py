"""What a run tells its user: notices and warnings, through the `flame_db` logger."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from typing import Literal

logger = logging.getLogger("flame_db")

CheckName = Literal["data", "overlap", "balance", "bias", "instrument", "placebo", "trends", "drift"]


@dataclass(frozen=True)
class Finding:
    """Evidence for one check. A fault withholds the run; anything else is a caution."""

    check: CheckName
    is_fault: bool
    # What was found, what it would do to the number, and the remedy.
    message: str
    figure: float | None = None
    limit: float | None = None


@dataclass
class Notes:
    """A notice says what was decided for the user. A warning says what to know about a number that is right.

    Where the number may be wrong, a step mends it, refuses with an `InputError`, or calls `fail`.
    """

    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    quiet: bool = False

    def notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)
            self._log(logging.INFO, "notice", text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.keep_warning(text)
            self.log_warning(text)

    def keep_warning(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def log_warning(self, text: str) -> None:
        self._log(logging.WARNING, "warning", text)

    def fail(self, check: CheckName, text: str, figure: float | None = None, limit: float | None = None) -> None:
        """The run goes on, and is withheld at its end unless the check is accepted."""
        self.add(Finding(check, True, text, figure, limit))

    def caution(self, check: CheckName, text: str, figure: float | None = None, limit: float | None = None) -> None:
        """For what would fail the check if it were larger or clearer."""
        self.add(Finding(check, False, text, figure, limit))

    def add(self, finding: Finding) -> None:
        """A fault is logged only with the verdict, which says what became of it."""
        if finding not in self.findings:
            self.findings.append(finding)
        if finding.is_fault:
            self.keep_warning(finding.message)
        else:
            self.warn(finding.message)

    def quiet_copy(self) -> Notes:
        return replace(
            self, notices=list(self.notices), warnings=list(self.warnings), findings=list(self.findings), quiet=True
        )

    def _log(self, level: int, event: str, text: str) -> None:
        if not self.quiet:
            logger.log(level, text, extra={"event": event})
