/* Giving back the mappings that sharing has taken, when the program needs them.
 *
 * Private pieces that have pages do not merge again. So the local pages of a cut-up range are
 * staged, one new mapping replaces all its pieces, and the very same pages are moved back. */
#pragma once

#include "base/util.h"

/* For a call that has failed with ENOMEM or EAGAIN. Whether it is worth making again. */
bool defragment_mappings(void);
