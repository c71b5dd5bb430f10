/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * How busy the host's processors are
 */

#include "qemu/osdep.h"
#include "block/hybrid/host/host.h"

void hybrid_host_load(unsigned *runnable, unsigned *processors)
{
    g_autofree char *text = NULL;
    g_auto(GStrv) fields = NULL;

    *processors = MAX(sysconf(_SC_NPROCESSORS_ONLN), 1);
    *runnable = 0;
    if (g_file_get_contents("/proc/loadavg", &text, NULL, NULL)) {
        fields = g_strsplit(text, " ", 5);
    }
    if (fields && g_strv_length(fields) == 5) {
        *runnable = MAX(g_ascii_strtoull(fields[3], NULL, 10), 1) - 1;
    }
}
