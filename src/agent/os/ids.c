#include "agent/os/ids.h"

#include "base/syscall.h"

void ids_read(struct ids *ids)
{
    SYS(getresuid, &ids->users[0], &ids->users[1], &ids->users[2]);
    SYS(getresgid, &ids->groups[0], &ids->groups[1], &ids->groups[2]);
    long count = SYS(getgroups, COUNT_OF(ids->more_groups), ids->more_groups);
    ids->more_count = count < 0 ? 0 : count;
}

void ids_apply(const struct ids *ids)
{
    if (ids->more_count >= 0)
        SYS(setgroups, ids->more_count, ids->more_groups);
    SYS(setresgid, ids->groups[0], ids->groups[1], ids->groups[2]);
    SYS(setresuid, ids->users[0], ids->users[1], ids->users[2]);
}

long ids_process(void)
{
    return SYS(getpid, 0);
}
