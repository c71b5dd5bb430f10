# SPDX-License-Identifier: GPL-2.0-or-later
"""The kinds of step: every function in this folder that has @step."""

import importlib
import pkgutil

for module in pkgutil.iter_modules(__path__):
    importlib.import_module(f'{__name__}.{module.name}')
