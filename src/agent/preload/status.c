#include "agent/preload/status.h"

#include "agent/pager/errands.h"
#include "agent/pager/startup.h"

static _Atomic bool wanted;

bool status_is_managed(void)
{
    return errands_are_served() ? pager_is_in_this_process() : wanted;
}

bool status_has_given_up(void)
{
    return !wanted;
}

void status_manage(void)
{
    wanted = true;
}

void status_give_up(void)
{
    wanted = false;
}
