# SPDX-License-Identifier: GPL-2.0-or-later
"""`qemu-hybrid update` and `qemu-hybrid publish`."""
