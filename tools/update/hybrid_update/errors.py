# SPDX-License-Identifier: GPL-2.0-or-later
"""Failures that are told to the user, without a traceback."""


class UpdateError(Exception):
    """Something went wrong; the message says what."""


class Refused(UpdateError):
    """The guest cannot be updated safely as it is."""


class InUse(Refused):
    """Another process has the image open for writing."""


class ApplianceLost(UpdateError):
    """It died or stopped answering; that says nothing about a guest's disk."""


class DoesNotBoot(UpdateError):
    def __init__(self, message: str, console: str) -> None:
        super().__init__(message)
        self.console = console
