/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the commands, in the order of the help
 */

#ifndef QEMU_HYBRID_COMMANDS_H
#define QEMU_HYBRID_COMMANDS_H

#include "shared/tool.h"

#define TOOL_COMMANDS(X)    \
    X(import)               \
    X(clone)                \
    X(seal)                 \
    X(verify)               \
    X(profile)              \
    X(warm)                 \
    X(pool)                 \
    X(gc)                   \
    X(copy)                 \
    X(remove)               \
    X(serve)                \
    X(status)               \
    X(map)                  \
    X(pin)                  \
    X(unpin)                \
    X(boot)                 \
    X(tier)                 \
    X(writeback)            \
    X(compact)              \
    X(salvage)              \
    X(update)               \
    X(publish)

#define AS_DECLARATION(name) \
    extern const ToolCommand tool_##name##_command;
TOOL_COMMANDS(AS_DECLARATION)

#endif
