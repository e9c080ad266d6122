/* The pager's invariants, written as code. */
#pragma once

/* Returns the first that does not hold, or NULL. It walks every table. */
const char *audit(void);
/* Audits always in a debug build, and once in N calls under MEMBLADE_FAULTS=audit:N. A failure ends
 * the process. */
void audit_if_asked(void);
