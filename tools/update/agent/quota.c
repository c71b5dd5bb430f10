/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The quota limits of a mounted file system; TYPE is user, group or project */

#include "agent.h"
#include <inttypes.h>
#include <linux/quota.h>
#include <sys/syscall.h>

static bool quota(int command, Args args, uint32_t id, void *data)
{
    return !syscall(SYS_quotactl, QCMD((unsigned)command, number(&args.v[1])),
                    args.v[0].data, id, data);
}

/*
 * quotas DEVICE TYPE: a record with the times of grace for blocks and inodes,
 * and then "id soft hard soft hard" for each id that has any limit.
 */
void do_quotas(Args args)
{
    const char *device = args.v[0].data;
    struct if_nextdqblk next;
    struct if_dqinfo info;

    check(quota(Q_GETINFO, args, 0, &info), "read the quotas of", device);
    reply_text("%llu %llu", info.dqi_bgrace, info.dqi_igrace);
    for (uint64_t id = 0; id <= UINT32_MAX; id = next.dqb_id + 1ULL) {
        if (!quota(Q_GETNEXTQUOTA, args, id, &next)) {
            check(errno == ENOENT || errno == ESRCH,
                  "read the quotas of", device);
            break;
        }
        if (next.dqb_bsoftlimit || next.dqb_bhardlimit ||
            next.dqb_isoftlimit || next.dqb_ihardlimit) {
            reply_text("%u %llu %llu %llu %llu", next.dqb_id,
                       next.dqb_bsoftlimit, next.dqb_bhardlimit,
                       next.dqb_isoftlimit, next.dqb_ihardlimit);
        }
    }
    reply_end();
}

/* set-grace DEVICE TYPE BLOCKS INODES */
void do_set_grace(Args args)
{
    struct if_dqinfo info = {
        .dqi_bgrace = number(&args.v[2]),
        .dqi_igrace = number(&args.v[3]),
        .dqi_valid = IIF_BGRACE | IIF_IGRACE,
    };

    check(quota(Q_SETINFO, args, 0, &info), "set a quota of", args.v[0].data);
}

/* set-quota DEVICE TYPE ID SOFT HARD SOFT HARD */
void do_set_quota(Args args)
{
    struct if_dqblk limits = {
        .dqb_bsoftlimit = number(&args.v[3]),
        .dqb_bhardlimit = number(&args.v[4]),
        .dqb_isoftlimit = number(&args.v[5]),
        .dqb_ihardlimit = number(&args.v[6]),
        .dqb_valid = QIF_LIMITS,
    };

    check(quota(Q_SETQUOTA, args, number(&args.v[2]), &limits),
          "set a quota of", args.v[0].data);
}
