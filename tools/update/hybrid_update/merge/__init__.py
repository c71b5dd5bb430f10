# SPDX-License-Identifier: GPL-2.0-or-later
"""Three-way merge of file trees.  Nothing in this package does I/O."""
