/* A forked child's pager takes over the regions and tables that it has inherited. */
#pragma once

/* 0 or -errno. */
long heritage_take_over(void);
