#include "agent/preload/status.h"

#include <string.h>

#include "agent/client/link.h"
#include "agent/core/guest.h"
#include "agent/core/regions.h"
#include "agent/pager/errands.h"
#include "agent/pager/startup.h"
#include "agent/preload/filters.h"
#include "agent/preload/pagemap.h"
#include "agent/preload/qemu.h"

#define START_BYTES MIB(8)

static _Atomic bool wanted;

bool status_is_managed(void)
{
    return errands_are_served() ? pager_is_in_this_process() : wanted && !errands_have_ended();
}

void status_manage(void)
{
    wanted = true;
}

static void report_problem(const char *problem)
{
    if (guest.is_qemu)
        qemu_refuse(problem);
    link_report_unmanaged(guest.name, problem);
}

void status_give_up(const char *reason)
{
    errands_end();
    report_problem(reason);
}

void status_start_pager(bool insists)
{
    if (errands_are_served() || !status_is_managed())
        return;
    pagemap_find_open_ones();
    pager_start(insists, report_problem);
}

long status_on_pager(call_handler *task, const struct call *call)
{
    uint64_t bytes_before = regions_bytes();
    long result = errand_run(task, call);
    if (regions_bytes() >= START_BYTES && regions_bytes() > bytes_before)
        status_start_pager(false);
    return result == ERRAND_UNSERVED ? call_directly(call) : result;
}

static char reported_name[NAME_ROOM];

static long report_from_pager(const struct call *call)
{
    link_report_unmanaged(reported_name, (const char *)call->arguments[0]);
    return 0;
}

void status_report(const char *name, const char *reason)
{
    if (!filters_are_strict()) {
        link_report_unmanaged(name, reason);
    } else if (errands_are_served() && status_is_managed()) {
        size_t length = strnlen(name, NAME_ROOM - 1);
        memcpy(reported_name, name, length);
        reported_name[length] = '\0';
        errand_run(report_from_pager, ARGUMENTS((long)reason));
    }
}
