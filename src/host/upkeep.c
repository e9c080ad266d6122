#include "host/upkeep.h"

#include <signal.h>

#include "host/host.h"

void upkeep_start(struct host *host)
{
    (void)host;
    signal(SIGXFSZ, SIG_IGN); /* a file at `ulimit -f` is then merely full */
}

void upkeep_finish(struct host *host)
{
    (void)host;
}
